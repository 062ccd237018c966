//! The test suite for a [`Database`].

mod endings;
mod lifetimes;
mod meddler;
mod rig;
mod rivals;

use futures_util::future::join;

use self::rig::Rig;
use crate::database::{Database, Dialect};

/// Shows that [`step_in`](crate::Attempt::step_in) holds on `db`, a pool of so many `connections`.
/// It is the suite that idem's own adapters pass, and takes about six seconds.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn test() -> Result<(), idem_runtime::sqlx::Error> {
/// use idem_runtime::{sqlx::postgres::PgPoolOptions, testing::check_adapter};
///
/// let db = PgPoolOptions::new().max_connections(5).connect("postgres://127.0.0.1/scratch").await?;
/// check_adapter(&db, 5).await;
/// # Ok(()) }
/// ```
///
/// It crashes and pauses steps, loses their records and the answers to their commits, drops them at
/// every await, and runs 50 at once. Give it a scratch database: it leaves the tables `idem_steps`
/// and `idem_adapter_check` behind.
///
/// # Panics
///
/// At the first thing that does not hold, with a message that names it.
pub async fn check_adapter<D: Database>(db: &D, connections: usize) {
    let rig = || Rig::new(db, connections);
    rig().create_table().await;
    Box::pin(endings::a_step_with_no_key_is_a_plain_transaction(rig())).await;
    Box::pin(endings::a_step_that_fails_commits_nothing(rig())).await;
    Box::pin(endings::a_step_that_is_dropped_anywhere_commits_once(rig())).await;
    Box::pin(endings::a_commit_that_fails_is_a_clean_retry(rig())).await;
    Box::pin(lifetimes::a_row_outlives_its_record_and_serves_no_other_request(rig())).await;
    Box::pin(lifetimes::a_step_that_only_reads_keeps_its_result_too(rig())).await;
    Box::pin(rivals::an_owner_that_wakes_after_its_rival_commits_nothing(
        rig(),
    ))
    .await;
    // This one waits for the database's timeout, so the rest go on beside it. On SQLite a writer
    // locks out all others.
    let never_wakes = async {
        if connections > 1 && db.dialect() != Dialect::Sqlite {
            Box::pin(rivals::an_owner_that_never_wakes_does_not_hold_its_row(
                rig(),
            ))
            .await;
        }
    };
    let rest = async {
        Box::pin(rivals::every_crash_leaves_one_of_each(rig)).await;
        Box::pin(rivals::fifty_at_once_share_the_pool(rig())).await;
        Box::pin(lifetimes::a_key_is_new_after_its_ttl(rig())).await;
        Box::pin(lifetimes::a_sweep_spares_only_the_unfinished(rig())).await;
    };
    join(never_wakes, rest).await;
}
