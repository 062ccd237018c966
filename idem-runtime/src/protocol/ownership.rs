//! What an owner may write, and what a refused write means.

use std::time::Duration;

use crate::format::{
    downstream::Series,
    fingerprint::Fingerprint,
    record::{Mark, Record, Revision, StoredResponse, Token},
    write::{Stored, Write},
};

/// What an attempt that has won its key knows of its record. Each of its writes is conditional on
/// the last that it saw in the store, so one that was taken over can change nothing.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Ownership {
    /// The newest of its started records that the store is known to have had.
    stored: Record,
    /// The started record with every step so far, saved or not.
    wanted: Record,
    /// `wanted` with the marks and results that were added since, if there are any. They go with
    /// the next write, and so cost none of their own.
    with_unsent: Option<Record>,
    /// Whether the record has a reply. Every ending asks, several times, and a decode is dear.
    has_replied: bool,
    /// The request's fingerprint, as its final response is stored with it.
    pub(super) keyed_fingerprint: Fingerprint,
    /// Whether this attempt has taken a downstream key.
    pub has_keys: bool,
    /// What the record that it took over had left at the claim, if that had steps.
    pub(super) inherited_life: Option<Duration>,
    /// Whether it has met an error that every retry will meet again, until the code changes.
    pub is_misconfigured: bool,
    /// The worst that has become of a step of this attempt.
    pub unsaved: Option<Unsaved>,
    pub lost: Option<Loss>,
}

/// A step that started and has no result, so that nothing says whether it had its effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Unsaved {
    Failed,
    /// The step was dropped, or is still running.
    Dropped,
}

/// Whether a lease that was set no more than `elapsed` ago holds, with time to spare for a step to
/// start.
pub(crate) fn surely_holds(lease: Duration, elapsed: Duration) -> bool {
    elapsed < lease / 3 * 2
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Loss {
    TakenOver,
    /// With the revision of the vacant record that stands in its place, if there is one.
    Vanished(Option<Revision>),
}

/// What became of an owner's write.
#[derive(Debug)]
pub(crate) enum Written {
    /// The store has this record of the owner's: the one that was written, or a later one.
    Ours(Record),
    Theirs(Stored),
    /// The record expired, or the store lost it.
    Vanished,
}

impl Ownership {
    pub fn new(
        claim: Record,
        keyed_fingerprint: Fingerprint,
        inherited_life: Option<Duration>,
    ) -> Self {
        let has_replied = claim.has_reply();
        Self {
            has_replied,
            stored: claim.clone(),
            wanted: claim,
            with_unsent: None,
            keyed_fingerprint,
            has_keys: false,
            inherited_life,
            is_misconfigured: false,
            unsaved: None,
            lost: None,
        }
    }

    pub fn token(&self) -> Token {
        self.stored.revision().owner
    }

    /// Whether its request would go on with no client, should this attempt crash.
    pub fn is_resumable(&self) -> bool {
        self.stored
            .decode_base()
            .is_ok_and(|started| started.resumption().is_some())
    }

    pub fn stored(&self) -> &Record {
        &self.stored
    }

    pub fn wanted(&self) -> &Record {
        &self.wanted
    }

    /// Asks for a write that shows the key to be still its own. A renewal would not: it keeps the
    /// revision, so a rival that saw the lease lapse could still take over.
    pub fn confirm(&mut self) {
        self.want(self.latest().next());
    }

    /// `wanted`, with all that was added since. It needs a new revision before it is written.
    pub fn latest(&self) -> &Record {
        self.with_unsent.as_ref().unwrap_or(&self.wanted)
    }

    /// The handler's latest reply, on this attempt or an earlier one.
    pub fn reply(&self) -> Option<StoredResponse<'_>> {
        self.has_replied
            .then(|| self.latest().steps().replies().last())?
    }

    pub fn final_reply(&self) -> Option<StoredResponse<'_>> {
        self.has_replied.then(|| self.latest().final_reply())?
    }

    /// `next` must be made from [`latest`](Self::latest).
    pub(super) fn want(&mut self, next: Record) {
        self.wanted = next;
        self.with_unsent = None;
    }

    /// Adds a mark that goes with the next write.
    pub fn add_mark(&mut self, mark: Mark<'_>) {
        self.has_replied |= matches!(mark, Mark::Reply(_));
        self.with_unsent = Some(self.latest().with_mark(mark));
    }

    /// Adds a step's result, which goes with the next write. Even if that fails, it goes with the
    /// record of the failure, so it cannot be lost while the key is free to run again.
    ///
    /// Does nothing, and returns `false`, if the record would have more than `room` bytes.
    pub fn add_step(&mut self, name: &str, value: &[u8], nested: &[Box<str>], room: usize) -> bool {
        let latest = self.latest().with_step(name, value, nested);
        let fits = latest.size() <= room;
        if fits {
            self.with_unsent = Some(latest);
        }
        fits
    }

    pub fn has_unsent(&self) -> bool {
        self.with_unsent.is_some()
    }

    /// Asks for a write of all that was added, if anything was.
    pub fn flush(&mut self) {
        if self.has_unsent() {
            self.confirm();
        }
    }

    /// The series that a final response keeps, so that an operator can still work out the request's
    /// downstream keys. A request that can have taken none pays no byte for it.
    pub(super) fn series_to_keep(&self) -> Series {
        let may_have_keys = self.has_keys || self.inherited_life.is_some();
        let started = may_have_keys.then(|| self.stored.decode_base().ok());
        started
            .flatten()
            .map_or_else(Series::default, |it| it.series)
    }

    /// What a write of the revision `writing` must expect. `None` if the store is known to have
    /// that or a later one.
    pub fn replaced_by(&self, writing: Revision) -> Option<&Record> {
        Some(&self.stored).filter(|stored| stored.revision().sequence < writing.sequence)
    }

    pub fn accepted(&mut self, record: &Record) {
        let revision = record.revision();
        if revision != self.token().last() && revision.sequence > self.stored.revision().sequence {
            self.stored = record.clone();
        }
    }

    /// Why a write of `writing` over `expected` was refused, given that the store holds `found`.
    /// `None` means: write again.
    pub fn refused(
        &mut self,
        writing: Revision,
        expected: Revision,
        found: Option<Stored>,
    ) -> Option<Written> {
        // A resumer or a rival may have put a vacant record where the store lost this one. Neither
        // has had the key.
        let vacant = found
            .as_ref()
            .filter(|found| found.record.is_vacant())
            .map(|found| found.record.revision());
        let vacant = vacant.filter(|vacant| vacant.owner != writing.owner);
        let Some(found) = found.filter(|_| vacant.is_none()) else {
            if self.lost != Some(Loss::TakenOver) {
                self.lost = Some(Loss::Vanished(vacant));
            }
            return Some(Written::Vanished);
        };
        let revision = found.record.revision();
        if revision.owner != writing.owner {
            self.lost = Some(Loss::TakenOver);
            Some(Written::Theirs(found))
        } else if revision.sequence >= writing.sequence {
            // Only the reply was lost.
            self.accepted(&found.record);
            Some(Written::Ours(found.record))
        } else {
            // An earlier write landed unseen, or a store that failed over is behind what it
            // acknowledged.
            if self.stored.revision() == expected {
                self.stored = found.record;
            }
            None
        }
    }

    /// The write that stores `ending` though its record has vanished. If nobody is known to have
    /// had the key since, the ending is still worth keeping: it stops a second run.
    pub fn restore(&self, ending: &Write) -> Option<Write> {
        let Some(Loss::Vanished(expected)) = self.lost else {
            return None;
        };
        Some(Write {
            expected,
            ..ending.clone()
        })
    }
}
