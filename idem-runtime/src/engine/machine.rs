//! The state machine: every decision about a record, as pure functions.
//!
//! The rest of the engine only carries these out. `model.rs` checks them against every
//! interleaving of three attempts.

use crate::{
    Code, OnCrash,
    record::{Phase, Revision},
};

/// What a claim learns from the record that is in its way.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Found {
    pub phase: Phase,
    pub same_request: bool,
    pub lease_holds: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decision {
    /// Replace the record, if it is still the one that was read, and run.
    TakeOver,
    Replay,
    Refuse(Code),
}

/// What a request does about a record that another attempt wrote.
pub(crate) fn decide(found: Found, on_crash: OnCrash) -> Decision {
    match found.phase {
        Phase::Vacant => Decision::TakeOver,
        _ if !found.same_request => Decision::Refuse(Code::KeyReused),
        Phase::Completed => Decision::Replay,
        Phase::NotStored => Decision::Refuse(Code::ResponseNotStored),
        Phase::Failed => Decision::TakeOver,
        Phase::Started if found.lease_holds => Decision::Refuse(Code::InProgress),
        Phase::Started | Phase::Unknown => match on_crash {
            OnCrash::Refuse => Decision::Refuse(Code::OutcomeUnknown),
            OnCrash::Rerun => Decision::TakeOver,
        },
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Another attempt has the key. This one may change nothing.
    Fenced,
    /// The write, or a later one of this attempt, is in the store: only its reply was lost.
    Written,
    /// An earlier write of this attempt landed unseen. Write again, over that one.
    Behind,
}

/// Where an owner stands when its write of `writing` was refused, and the store holds `found`.
pub(crate) fn standing(writing: Revision, found: Revision) -> Standing {
    if found.owner != writing.owner {
        Standing::Fenced
    } else if found.sequence >= writing.sequence {
        Standing::Written
    } else {
        Standing::Behind
    }
}

/// The phase that a claim leaves behind when its handler never started, given the phase that it
/// took over, if any.
pub(crate) fn given_back(taken_over: Option<Phase>) -> Phase {
    match taken_over {
        Some(Phase::Failed) => Phase::Failed,
        Some(Phase::Started | Phase::Unknown) => Phase::Unknown,
        _ => Phase::Vacant,
    }
}
