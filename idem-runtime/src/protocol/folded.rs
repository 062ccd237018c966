//! Which key a folded header, such as `abc, abc`, stands for.
//!
//! It stands for the key that it repeats. But the release of format 1 took the whole text for the
//! key, and text in quotes is one key too, so the whole text may have a record of its own.

use super::claim::Request;
use crate::format::record::{Phase, Record};

/// Whether the request's key is the whole text, which has the record `whole`. The key that it
/// repeats has the record `single`, and `request` is the request under that key.
pub(crate) fn is_whole_text(
    is_quoted: bool,
    whole: Option<&Record>,
    single: Option<&Record>,
    request: &Request<'_>,
) -> bool {
    let single = single.filter(|single| !single.is_vacant());
    match whole.filter(|whole| !whole.is_vacant()).map(Record::decode) {
        // A proxy may have put quotes around a header that first came without them.
        None => {
            let is_closed =
                |single: &Record| single.decode().is_ok_and(|it| it.phase == Phase::Closed);
            let is_ours = |single: &Record| {
                single
                    .fingerprint()
                    .is_some_and(|seen| request.is_same(seen))
            };
            is_quoted && !single.is_some_and(|single| is_ours(single) || is_closed(single))
        }
        Some(Ok(whole)) if whole.is_reservation() => false,
        // A failure has nothing to replay, and the request may since have run under the single key.
        Some(Ok(whole)) if whole.phase == Phase::Failed => is_quoted || single.is_none(),
        Some(_) => true,
    }
}
