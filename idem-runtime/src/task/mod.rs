//! Helpers for futures, which any folder may use. It imports nothing else from the crate.

mod backoff;
mod run_on;

pub(crate) use self::{
    backoff::Backoff,
    run_on::{Detach, RunOn},
};
