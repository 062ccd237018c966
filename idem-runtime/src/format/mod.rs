//! What users have in their stores. **No byte that is made here may ever change.**
//!
//! `docs/internals/formats.md` has the layouts, and `golden` pins them. A new layout needs a new
//! format version, beside the old one. This folder imports nothing else from the crate.

pub(crate) mod application;
pub(crate) mod downstream;
pub(crate) mod fingerprint;
#[cfg(test)]
pub(crate) mod golden;
pub(crate) mod id;
pub(crate) mod index;
pub(crate) mod key;
pub(crate) mod parameters;
mod random;
pub(crate) mod record;
pub(crate) mod response;
pub(crate) mod row;
pub(crate) mod scope;
pub(crate) mod wire;
pub(crate) mod write;
