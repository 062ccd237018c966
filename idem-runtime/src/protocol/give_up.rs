//! What becomes of a request that is not to be tried again: it waits for an operator, or is turned
//! back.

use super::{
    age::Seen,
    standing::{start_afresh, turns_back, write_resumable},
};
use crate::format::{
    record::{Account, Contents, History, Mark, Phase, Record, Resumption, Ruling, Token},
    write::Write,
};

/// The decision to undo a request that has no owner, as a write over `old`. It is then due at once.
pub(super) fn turn_back(
    old: &Record,
    contents: &Contents<'_>,
    token: Token,
    history: History<'_>,
) -> Option<Write> {
    let resumption = Resumption {
        is_undoing: true,
        ..contents.resumption()?
    };
    let undoing = contents.with_resumption(resumption);
    let undoing = undoing.with_account(Account::Given);
    let due = start_afresh(old, &undoing, token, history)?;
    // No step of the handler's is repeated from here on, so the time of its crash is of no use.
    let crash = Seen::default().crash(contents);
    Some(due.with_marks(crash.into_iter().chain([Mark::Decision(None)])))
}

/// The write over `old` for a request that has had its tries or its time.
pub(super) fn give_up(
    old: &Record,
    contents: &Contents<'_>,
    token: Token,
    last: Resumption<'_>,
) -> Write {
    let history = last.history.filter(|history| turns_back(contents, history));
    if let Some(write) = history.and_then(|history| turn_back(old, contents, token, history)) {
        return write.with_marks([Mark::Ruling(Ruling::UndoAllOrNone)]);
    }
    let given_up = Resumption {
        given_up: true,
        ..last
    };
    write_resumable(old, contents, token, Phase::Unknown, given_up)
}
