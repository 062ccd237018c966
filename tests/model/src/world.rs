//! The store, its clock, and what has really happened.

use std::time::Duration;

use crate::{
    Flaw, Scenario,
    attempt::Stage,
    format::{
        record::{Contents, Phase, Record, Token},
        write::{Stored, Write},
    },
    index::Index,
    protocol::standing::Standing,
};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Default)]
pub struct World {
    /// With the time that it has left.
    pub row: Option<(Record, Duration)>,
    pub stages: [Stage; 3],
    pub delayed: [Option<Sent>; 3],
    pub index: Index,
    pub facts: Facts,
    /// Whether each attempt knows its lease to hold, since none has lapsed after a write of its own
    /// was accepted.
    pub sure: [bool; 3],
    pub has_expired: bool,
    /// How many clients have sent a claim.
    pub arrived: usize,
}

/// What the properties ask about, since the key was last new. No decision sees them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "each records one thing that a property asks about"
)]
pub struct Facts {
    /// Runs whose handler has not said that a retry may follow.
    pub runs: u8,
    pub responses_stored: u8,
    /// The handler's own writes that have committed.
    pub orders: u8,
    /// Whether a client was told of an order that there is not.
    pub lied: bool,
    /// Whether a client got a response whose ending the store did not have.
    pub told_early: bool,
    pub usurped: bool,
    pub step_was_stored: bool,
    pub step_ran_again: bool,
    pub was_decided: bool,
    /// Whether a client may have a final reply.
    pub was_final: bool,
    /// Whether a step has started, or a record that may run forward was stored, since then.
    pub went_forward: bool,
    /// Which of the two undos have run.
    pub undone: [bool; 2],
    pub undid_out_of_order: bool,
    /// Which of the two calls have had an effect that has not been taken back.
    pub stands: [bool; 2],
    /// The attempts that may have had an effect, of which no stored ending gives an account.
    pub open: [bool; 3],
}

/// A write on its way, and what it stands for.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Sent {
    pub write: Write,
    pub by_owner: bool,
    pub commits_order: bool,
    /// The attempts that it gives an account of.
    pub closes: [bool; 3],
}

impl Sent {
    pub fn plain(write: Write) -> Self {
        Self {
            write,
            by_owner: false,
            commits_order: false,
            closes: [false; 3],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fate {
    Answered,
    Repeated,
    ReplyLost,
    Delayed,
}

pub fn token(who: usize) -> Token {
    Token(who as u64)
}

impl World {
    pub fn stored(&self) -> Option<Stored> {
        self.row
            .clone()
            .map(|(record, remaining)| Stored::new(record, remaining))
    }

    pub fn contents(&self) -> Option<Contents<'_>> {
        self.row.as_ref().map(|(record, _)| {
            record
                .decode()
                .expect("the protocol wrote a damaged record")
        })
    }

    pub fn standing(&self) -> Option<Standing> {
        Some(Standing::of(&self.contents()?, self.row.as_ref()?.1))
    }

    pub fn is_owned_by(&self, who: usize) -> bool {
        self.row
            .as_ref()
            .is_some_and(|(record, _)| record.revision().owner == token(who))
    }

    /// The reply, if one comes.
    pub fn send(
        &mut self,
        scenario: Scenario,
        who: usize,
        sent: &Sent,
        fate: Fate,
    ) -> Option<bool> {
        match fate {
            Fate::Answered => return Some(self.apply(scenario, sent)),
            Fate::Repeated => {
                return Some((self.apply(scenario, sent), self.apply(scenario, sent)).1);
            }
            Fate::ReplyLost => _ = self.apply(scenario, sent),
            Fate::Delayed => self.delayed[who] = Some(sent.clone()),
        }
        None
    }

    pub fn apply(&mut self, scenario: Scenario, sent: &Sent) -> bool {
        let Write {
            expected,
            ref record,
            life,
        } = sent.write;
        let found = self.row.as_ref().map(|(record, _)| record.revision());
        if found != expected && !(sent.by_owner && scenario.flaw == Some(Flaw::NoFencing)) {
            return false;
        }
        let contents = record
            .decode()
            .expect("the protocol wrote a damaged record");
        // A vacant record counts as no record, so it is nobody's.
        let is_held = self
            .row
            .as_ref()
            .is_some_and(|(record, _)| !record.is_vacant());
        let facts = &mut self.facts;
        facts.usurped |= sent.by_owner
            && is_held
            && found.is_some_and(|found| found.owner != contents.revision.owner);
        facts.responses_stored +=
            u8::from(contents.phase == Phase::Completed && found != Some(contents.revision));
        facts.orders += u8::from(sent.commits_order);
        facts.step_was_stored |= contents.has_steps();
        let is_refused = contents
            .response()
            .is_some_and(|response| response.status >= 400);
        facts.went_forward |= facts.was_decided && !contents.is_undoing() && !is_refused;
        facts.was_decided |= contents.is_undoing();
        facts.was_final |= record.final_reply().is_some();
        facts.open = std::array::from_fn(|who| facts.open[who] && !sent.closes[who]);
        self.index.owed &= contents
            .resumption()
            .is_some_and(|resumption| !resumption.given_up);
        self.index.note_write(contents.revision);
        self.row = Some((record.clone(), life));
        true
    }

    /// A started record may be renewed at any moment, whatever has become of its owner.
    pub fn set_lease(&mut self, lease: Duration) -> Option<()> {
        let kept = self
            .contents()
            .filter(|contents| contents.phase == Phase::Started)?
            .progress()?
            .kept;
        self.row.as_mut()?.1 = kept + lease;
        self.sure = self.sure.map(|sure| sure && !lease.is_zero());
        Some(())
    }

    /// It happens once. No write is delayed for that long, but an owner may be paused for it.
    pub fn expire(&mut self) -> Option<()> {
        if self.has_expired || matches!(self.standing()?, Standing::Running(_)) {
            return None;
        }
        (self.row, self.delayed, self.facts) = Default::default();
        (self.index.owed, self.has_expired) = (false, true);
        Some(())
    }
}
