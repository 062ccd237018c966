//! Which replies are stored, and who gets them.
//!
//! A reply is a mark in a record that is still unfinished. So it is fenced as a step is, and no
//! later write drops it but the one that completes the record.

use super::{policy::Outcome, returned::Returned, standing::Standing};
use crate::format::record::{Contents, Steps, StoredResponse};

/// How far one attempt has got with its request's replies.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Replies {
    /// The interim replies that earlier attempts have stored, and this one has yet to get to.
    ahead: usize,
    /// Whether an earlier attempt has stored a final one.
    was_final: bool,
    /// Whether this one has given a final one.
    is_final: bool,
    /// Whether any attempt has given one.
    pub has_any: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BadReply {
    NoSuccess,
    AfterFinal,
}

impl Replies {
    /// For an attempt that has inherited these steps.
    pub fn of(steps: Steps<'_>) -> Self {
        let ahead = steps.replies().count();
        Self {
            ahead,
            was_final: ahead > 0 && steps.final_reply().is_some(),
            is_final: false,
            has_any: ahead > 0,
        }
    }

    /// How things stand after one more, which says `returned`. With that comes whether the record
    /// has yet to have it.
    pub fn after(
        self,
        reply: StoredResponse<'_>,
        returned: Returned,
    ) -> Result<(Self, bool), BadReply> {
        let is_success = returned.is_success()
            && returned.status >= 200
            && matches!(returned.said, None | Some(Outcome::Final));
        if self.is_final {
            return Err(BadReply::AfterFinal);
        } else if !is_success {
            return Err(BadReply::NoSuccess);
        }
        let next = Self {
            ahead: self.ahead.saturating_sub(1),
            is_final: !reply.is_interim(),
            has_any: true,
            ..self
        };
        Ok((next, !self.was_final && (next.is_final || self.ahead == 0)))
    }
}

/// The reply that a retry gets in place of running.
pub(super) fn for_a_retry<'a>(
    contents: &Contents<'a>,
    standing: Standing,
) -> Option<StoredResponse<'a>> {
    let steps = contents.steps();
    let latest = steps.replies().last().filter(|_| !contents.is_undoing())?;
    let latest = steps.final_reply().unwrap_or(latest);
    let is_seen_to = match standing {
        Standing::Running(_) => true,
        // A client that returns may bring what the request waits for, so its retry looks.
        Standing::Waiting(_) => steps.open_waits().next().is_none(),
        _ => false,
    };
    (is_seen_to || !latest.is_interim()).then_some(latest)
}

/// Whether a client may have been told that the request goes on without it.
pub(super) fn is_promised(steps: Steps<'_>) -> bool {
    steps.replies().next().is_some() || steps.waits().next().is_some()
}
