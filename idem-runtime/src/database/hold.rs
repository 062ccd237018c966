//! How idem stays in reach of a pool, without keeping one that the application has let go.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{Database, WeakDatabase};

/// A pool that has no weak handle is let go once no step has used it for this long, or up to twice
/// that.
const LINGER: Duration = Duration::from_secs(2);
/// How long a sweep waits for a step to lend it the pool itself, before it takes a stand-in.
const LOAN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Hold<D> {
    Weak {
        handle: Box<dyn WeakDatabase<D>>,
        borrowers: Mutex<Vec<oneshot::Sender<D>>>,
    },
    /// While the clone is held, no other pool can have its `id`.
    Brief(Arc<Brief<D>>),
}

pub(super) struct Brief<D> {
    clone: Mutex<Option<D>>,
    was_used: AtomicBool,
}

impl<D: Database> Hold<D> {
    pub fn on(db: &D) -> Self {
        if let Some(handle) = db.downgrade() {
            let borrowers = Mutex::default();
            return Self::Weak { handle, borrowers };
        }
        let brief = Arc::new(Brief {
            clone: Mutex::new(Some(db.clone())),
            was_used: false.into(),
        });
        tokio::spawn(let_go_when_idle(Arc::downgrade(&brief)));
        Self::Brief(brief)
    }

    /// Once it is not, its pool's `id` may be another's.
    pub fn is_alive(&self) -> bool {
        match self {
            Self::Weak { handle, .. } => handle.is_alive(),
            Self::Brief(brief) => brief.clone.lock().is_some(),
        }
    }

    pub fn note_use(&self, db: &D) {
        match self {
            Self::Weak { borrowers, .. } => {
                let waiting = std::mem::take(&mut *borrowers.lock());
                for borrower in waiting {
                    _ = borrower.send(db.clone());
                }
            }
            Self::Brief(brief) => brief.was_used.store(true, Relaxed),
        }
    }

    /// A pool for one sweep, unless the application has let go of its own.
    pub async fn borrow(&self) -> Option<D> {
        let (handle, borrowers) = match self {
            Self::Weak { handle, borrowers } => (handle, borrowers),
            Self::Brief(brief) => return brief.clone.lock().clone(),
        };
        // A stand-in opens one more connection, for which a busy server may have no room.
        if handle.gives_stand_ins() {
            let (borrower, loan) = oneshot::channel();
            borrowers.lock().retain(|earlier| !earlier.is_closed());
            borrowers.lock().push(borrower);
            if let Ok(Ok(db)) = timeout(LOAN_PATIENCE, loan).await {
                return Some(db);
            }
        }
        handle.upgrade()
    }
}

async fn let_go_when_idle<D>(brief: Weak<Brief<D>>) {
    loop {
        sleep(LINGER).await;
        let Some(brief) = brief.upgrade() else { return };
        if !brief.was_used.swap(false, Relaxed) {
            let clone = brief.clone.lock().take();
            return drop(clone);
        }
    }
}
