//! Names what a request has left standing, and what would put that right.

use std::fmt;

use super::{
    books::{Balance, Books, Fate, UNRECORDED},
    standing::{Standing, history},
};
use crate::format::record::{Account, Ended, History, Record};

/// What stands for the effect, if the work after a final reply has stopped outside any.
const THE_REST: &str = "(the rest of the handler)";

/// An effect that keeps the books of its request open, when nothing but a client or an operator
/// will get that any further.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct HalfDone {
    pub effect: String,
    pub cure: Cure,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cure {
    /// The request has failed for good.
    GiveAnUndo,
    /// The effect is in doubt, and may not be repeated.
    Look,
    /// The effect is [`UNRECORDED`].
    LookForAStep,
    FixTheUndo,
    /// The request may yet succeed.
    Finish,
    SettleByHand,
    /// The request has a final reply.
    FinishTheRest,
}

impl HalfDone {
    /// For a record that has just been written. Effects whose undos only wait for the others to be
    /// settled are left out.
    pub fn of(record: &Record) -> Vec<Self> {
        let unfinished = (!record.has_ended_for_good()).then(|| record.decode().ok());
        let Some((contents, progress)) = unfinished
            .flatten()
            .and_then(|it| Some((it, it.progress()?)))
        else {
            return Vec::new();
        };
        let standing = Standing::of(&contents, progress.kept);
        if !matches!(standing, Standing::Unknown | Standing::LeftToClient(_)) {
            return Vec::new();
        }
        let books = Books::of(progress.steps);
        let History {
            ended,
            undoes_on_give_up,
            ..
        } = history(&contents);
        let has_failed = progress.account == Account::HalfDoneAndRefused
            || contents.is_undoing()
            || undoes_on_give_up && ended != Some(Ended::LeftToClient);
        let late = books.too_late(progress.age);
        let cure = |effect: &Balance<'_>| match effect.fate {
            _ if ended == Some(Ended::RecordLost) => Cure::SettleByHand,
            Fate::NoUndo if effect.name == UNRECORDED => Cure::LookForAStep,
            Fate::NoUndo if has_failed => Cure::GiveAnUndo,
            _ if contents.is_undoing() => Cure::FixTheUndo,
            _ => Cure::Finish,
        };
        let open = books.open_effects().into_iter();
        let open = open.filter(|effect| late.is_none_or(|late| effect.name != late && has_failed));
        let open = open.map(|effect| (effect.name, cure(&effect)));
        let late = late.map(|late| (late, Cure::Look));
        let mut all: Vec<_> = late.into_iter().chain(open).collect();
        if all.is_empty() && books.is_final {
            let balances = books.balances();
            let doubtful = balances.iter().rfind(|it| it.state.is_in_doubt());
            all.push((doubtful.map_or(THE_REST, |it| it.name), Cure::FinishTheRest));
        }
        // A free-standing undo may be for a step that took no downstream key.
        if all.is_empty() && contents.is_undoing() {
            let owed = books.undos().rfind(|(_, is_done)| !is_done);
            all.extend(owed.map(|(undo, _)| (undo, Cure::FixTheUndo)));
        }
        all.into_iter()
            .map(|(effect, cure)| Self {
                effect: effect.into(),
                cure,
            })
            .collect()
    }
}

impl fmt::Display for Cure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::GiveAnUndo => {
                "it has failed, and this effect has no undo. Give the effect `.undo(..)`, or `.needs_no_undo()` if it may stand, and settle this request by hand"
            }
            Self::Look => {
                "this effect may have happened, and has been in doubt for longer than `downstream_ttl`. Look for it at the other service, and then resolve the request, or retry or release it with --force"
            }
            Self::LookForAStep => {
                "an attempt crashed, perhaps in a plain step with a downstream key, and no later one has got as far. Look for that effect, and settle this request by hand. A `call` is on record before it starts"
            }
            Self::FixTheUndo => {
                "the undo of this effect has not run. Fix the cause and run `idem retry`, which carries on backwards"
            }
            Self::Finish => {
                "this effect has or may have happened, and the request has not finished. If no retry comes, fix the cause and settle it with the `idem` command"
            }
            Self::FinishTheRest => {
                "its client has a final reply, and the work after that has not finished. Fix the cause and run `idem retry`"
            }
            Self::SettleByHand => {
                "the store lost its record while it was being undone, so nothing says how far that got. Look for each effect, and resolve the request"
            }
        })
    }
}
