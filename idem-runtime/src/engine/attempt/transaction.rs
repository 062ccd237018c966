//! The transaction that commits together with the stored response.

use std::any::TypeId;

use super::{Attempt, AttemptError, Direction, Part, Stage, still_holds};
use crate::store::{OpenTransaction, Store, StoreError};

/// Where an attempt's transaction is.
#[derive(Default)]
pub(super) enum TransactionSlot {
    #[default]
    Unused,
    Opening,
    Lent,
    Returned(Box<dyn OpenTransaction>),
}

impl TransactionSlot {
    pub fn is_used(&self) -> bool {
        !matches!(self, Self::Unused)
    }

    pub fn take(&mut self) -> Option<Result<Box<dyn OpenTransaction>, StoreError>> {
        match std::mem::take(self) {
            Self::Unused | Self::Opening => None,
            // It rolls back when whatever the handler passed it to drops it.
            Self::Lent => Some(Err(StoreError::for_good(
                "the transaction outlived its handler",
            ))),
            Self::Returned(open) => Some(Ok(open)),
        }
    }
}

impl Attempt {
    /// Opens the transaction if the store's is of this `database`, or takes the one already open.
    /// With it comes the attempt that must [get it back](Self::take_back).
    pub(crate) async fn lend(
        &self,
        database: TypeId,
    ) -> Result<(Box<dyn OpenTransaction>, Self), AttemptError> {
        let open = self
            .current()
            .open(database)
            .await
            .map_err(|error| self.report(error))?;
        Ok((open, self.current().clone()))
    }

    pub(crate) fn take_back(&self, open: Box<dyn OpenTransaction>) {
        let mut state = self.state();
        if matches!(state.stage, Stage::Running(Part::Handler) | Stage::Returned) {
            self.work_in(&mut state).transaction = TransactionSlot::Returned(open);
        }
    }

    async fn open(&self, database: TypeId) -> Result<Box<dyn OpenTransaction>, AttemptError> {
        let lender = self
            .engine()
            .and_then(|engine| Some(engine.store.inner.transactions()?.0));
        let lender = lender.filter(|lender| lender.database() == database);
        let (lender, earlier) = {
            let mut state = self.state_for_work()?;
            let is_searching = state.direction == Direction::Searching;
            let work = self.work_in(&mut state);
            if self.part != Part::Handler {
                return Err(AttemptError::TransactionInUndo);
            }
            // A search opens the transaction only to get to an undo that comes after it, and rolls
            // it back.
            if is_searching && !work.list.has_undos_ahead() {
                return Err(AttemptError::Undoing);
            }
            let lender = lender.ok_or(AttemptError::NoTransaction)?;
            if work.list.open_steps() > 0 {
                return Err(AttemptError::StepInTransaction);
            }
            if matches!(
                work.transaction,
                TransactionSlot::Opening | TransactionSlot::Lent
            ) {
                return Err(AttemptError::TransactionInUse);
            }
            (
                lender,
                std::mem::replace(&mut work.transaction, TransactionSlot::Opening),
            )
        };
        let _opening = Opening(self);

        let open = if let TransactionSlot::Returned(open) = earlier {
            open
        } else {
            // The commit expects one revision, so no write may be in doubt when it opens.
            if let Some(owner) = self.owner() {
                still_holds(owner.save().await)?;
            }
            let open = lender
                .begin(self.record_id())
                .await
                .map_err(AttemptError::Store)?;
            // A renewal that is still in flight would change the row after the transaction's
            // snapshot, and fail its commit.
            if let Some(owner) = self.owner() {
                owner.wait_for_renewal().await;
            }
            open
        };
        self.work().transaction = TransactionSlot::Lent;
        Ok(open)
    }
}

/// Frees the slot if opening fails or is cancelled.
struct Opening<'a>(&'a Attempt);

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        let slot = &mut self.0.work().transaction;
        if matches!(slot, TransactionSlot::Opening) {
            *slot = TransactionSlot::Unused;
        }
    }
}
