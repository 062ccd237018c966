//! A request's attempt, as HTTP sees it: the handler's options and the body, under the attempt's
//! own lock.

mod body;
mod copy;
mod discard;
mod error;
mod watch;

use std::{future::poll_fn, sync::Arc, task::Poll};

use parking_lot::MappedMutexGuard;

pub(super) use self::body::RequestBody;
use self::{copy::CopiedStream, error::BodyError};
use super::options::Options;
use crate::engine::attempt::{Attempt, AttemptCell};

/// The same object as the request's [`Attempt`].
#[derive(Clone)]
pub struct Exchange(Arc<AttemptCell<HttpState>>);

#[derive(Default)]
struct HttpState {
    /// The options may borrow any parameter, so the handler's own future works them out and leaves
    /// them here.
    options: Option<Options>,
    copied: CopiedStream,
    /// Why a body that the handler streams has broken off.
    broken: Option<BodyError>,
    /// Whether an extractor has asked for a body that was withheld from it.
    was_body_missed: bool,
}

impl Exchange {
    /// `outer` is the attempt of the nearest middleware above.
    pub(super) fn beneath(outer: Option<Attempt>) -> Self {
        Self(AttemptCell::beneath(outer))
    }

    /// Leaves `options` for whoever polls the handler, who polls it again only if the key is won.
    pub fn claim(self, options: Options) -> impl Future<Output = ()> {
        self.state().options = Some(options);
        let mut has_yielded = false;
        poll_fn(move |_| {
            if std::mem::replace(&mut has_yielded, true) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
    }

    pub fn has_options(&self) -> bool {
        self.state().options.is_some()
    }

    /// Takes the attempt's lock. The options are read in place, since moving them would make every
    /// request's future larger. A request that has none gets the defaults.
    pub(super) fn options(&self) -> MappedMutexGuard<'_, Options> {
        MappedMutexGuard::map(self.state(), |state| state.options.get_or_insert_default())
    }

    pub(super) fn attempt(&self) -> Attempt {
        self.0.attempt()
    }

    fn state(&self) -> MappedMutexGuard<'_, HttpState> {
        self.0.caller()
    }
}
