//! Keeps the look for due entries short, however many removed ones it has to pass.
//!
//! While any snapshot is open, as `pg_dump`'s is, a scan visits every row that was deleted since.
//! So a look that has been slow reads only a slice of its queue, and the next slice next time.
//! Meanwhile it finds what has lately fallen due by another index, in which the removed entries lie
//! behind it.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use sqlx::Row;
use tokio::time::Instant;

use super::{session::PgSession, statements};

/// Entries start with a hash, so its first 16 bits cut a queue evenly.
const WHOLE: u32 = 1 << 16;
/// The server's time for a whole look, and what slices aim at.
const SLOW: Duration = Duration::from_millis(50);
const AIM: Duration = Duration::from_millis(20);
/// The most by which one look changes the next one's width.
const STRIDE: u32 = 16;
/// How far a look goes back beyond the one before it, for entries that were committed late or not
/// taken.
const OVERLAP: Duration = Duration::from_secs(3);
const LONGEST_GAP: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Looks {
    /// Those queues that are read in slices, by the front of their ids.
    narrow: Mutex<HashMap<String, Slice>>,
}

#[derive(Clone, Copy)]
struct Slice {
    start: u32,
    width: u32,
    /// When the look before it began.
    after: Instant,
}

impl Slice {
    fn bounds(self, front: &str) -> (String, String) {
        let end = self.start + self.width;
        let beyond = if end < WHOLE {
            format!("{front}{end:04x}")
        } else {
            format!("{front}~")
        };
        (format!("{front}{:04x}", self.start), beyond)
    }

    /// `None` for the whole queue.
    fn next(self, took: Duration, is_exhausted: bool, after: Instant) -> Option<Self> {
        let fitting = u128::from(self.width) * AIM.as_micros() / took.as_micros().max(1);
        let width = u32::try_from(fitting)
            .unwrap_or(WHOLE)
            .clamp(self.width.div_ceil(STRIDE), self.width * STRIDE);
        let start = Some(self.start + if is_exhausted { self.width } else { 0 })
            .filter(|start| *start < WHOLE);
        let is_whole = width >= WHOLE || self.width == WHOLE && took < SLOW;
        (!is_whole).then_some(Self {
            start: start.unwrap_or(0),
            width,
            after,
        })
    }
}

impl Looks {
    pub async fn look(
        &self,
        session: &mut PgSession,
        fronts: &[String],
        limit: u16,
    ) -> sqlx::Result<Vec<(String, i64)>> {
        let whole = Slice {
            start: 0,
            width: WHOLE,
            after: Instant::now(),
        };
        let slices = fronts
            .iter()
            .map(|front| self.narrow.lock().get(front).copied().unwrap_or(whole))
            .collect();
        let mut look = Look {
            looks: self,
            fronts,
            slices,
        };
        let (firsts, beyonds): (Vec<_>, Vec<_>) = look
            .slices
            .iter()
            .zip(fronts)
            .map(|(slice, front)| slice.bounds(front))
            .unzip();
        let mut fetch = async |query| {
            let rows = session.fetch(query).await?;
            rows.iter()
                .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
                .collect::<sqlx::Result<Vec<(String, i64)>>>()
        };

        let due = fetch(
            sqlx::query(statements::DUE_ENTRIES)
                .bind(firsts)
                .bind(beyonds)
                .bind(i64::from(limit)),
        )
        .await;
        let slices = std::mem::take(&mut look.slices);
        let mut due = due?;
        let took = due.pop().map_or(Duration::ZERO, |(_, micros)| {
            Duration::from_micros(micros.unsigned_abs())
        });
        let mut lately = Vec::new();
        if let Some(gap) = slices
            .iter()
            .filter(|slice| slice.width < WHOLE)
            .map(|slice| slice.after.elapsed())
            .max()
        {
            let back =
                i64::try_from((gap.min(LONGEST_GAP) + OVERLAP).as_millis()).unwrap_or_default();
            lately = fetch(
                sqlx::query(statements::LATELY_DUE)
                    .bind(fronts)
                    .bind(back)
                    .bind(i64::from(limit)),
            )
            .await?;
        }
        for (front, slice) in fronts.iter().zip(slices) {
            let is_exhausted =
                due.iter().filter(|(id, _)| id.starts_with(front)).count() < limit.into();
            self.set(front, slice.next(took, is_exhausted, whole.after));
        }
        due.append(&mut lately);
        Ok(due)
    }

    fn set(&self, front: &str, slice: Option<Slice>) {
        let mut narrow = self.narrow.lock();
        match slice {
            Some(slice) => narrow.insert(front.into(), slice),
            None => narrow.remove(front),
        };
    }
}

/// It still has its slices only if it was given up on, and then the next are far narrower.
struct Look<'a> {
    looks: &'a Looks,
    fronts: &'a [String],
    slices: Vec<Slice>,
}

impl Drop for Look<'_> {
    fn drop(&mut self) {
        for (front, slice) in self.fronts.iter().zip(&self.slices) {
            self.looks.set(
                front,
                Some(Slice {
                    width: slice.width.div_ceil(STRIDE * 4),
                    ..*slice
                }),
            );
        }
    }
}
