//! Every way in which a step can end.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, resume_unwind},
    pin::pin,
    task::Poll,
};

use axum::BoxError;
use futures_util::FutureExt;

use super::{meddler::Trouble, rig::Rig};
use crate::{
    database::{Database, Dialect},
    engine::attempt::{Attempt, AttemptError},
    once::OnceError,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Failure {
    ReturnsAnError,
    Panics,
    SwallowsAnError,
    /// As some libraries do unasked, when a savepoint fails to begin.
    RollsBack,
    DoesNotSerialize,
}

#[derive(serde::Serialize, serde::Deserialize)]
enum Unwritable {
    #[serde(skip_serializing)]
    Skipped,
}

impl Failure {
    async fn step<D: Database>(self, rig: &Rig<D>, attempt: &Attempt) -> Result<(), BoxError> {
        let step = attempt.step_in("fails", &rig.db, async |tx| {
            rig.write(tx, "fails").await?;
            match self {
                Self::ReturnsAnError => return Err("the body's own error".into()),
                Self::Panics => resume_unwind(Box::new("the body's own panic")),
                Self::SwallowsAnError => _ = D::batch(tx, ending_error(rig.db.dialect())).await,
                Self::RollsBack => D::batch(tx, "ROLLBACK").await?,
                Self::DoesNotSerialize => return Ok(Some(Unwritable::Skipped)),
            }
            Ok::<_, BoxError>(None)
        });
        step.await.map(drop)
    }

    fn is_named_by(self, error: &BoxError) -> bool {
        match self {
            Self::SwallowsAnError | Self::RollsBack => {
                matches!(error.downcast_ref(), Some(AttemptError::Database { .. }))
            }
            Self::DoesNotSerialize => {
                matches!(error.downcast_ref(), Some(AttemptError::Encode { .. }))
            }
            Self::ReturnsAnError | Self::Panics => error.to_string() == "the body's own error",
        }
    }
}

fn ending_error(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Postgres => "SELECT 1 / 0",
        Dialect::Sqlite => "INSERT OR ROLLBACK INTO idem_adapter_check VALUES (NULL, NULL, NULL)",
        // It is what a deadlock does, which takes a second connection.
        Dialect::MySql => "ROLLBACK",
    }
}

pub(super) async fn a_step_with_no_key_is_a_plain_transaction<D: Database>(rig: Rig<D>) {
    let number = rig
        .step(&Attempt::unguarded(), "commits")
        .await
        .expect("a step with no key succeeds");
    assert_eq!(
        rig.entries("commits").await,
        [number],
        "a step with no key commits"
    );
    for failure in [
        Failure::ReturnsAnError,
        Failure::SwallowsAnError,
        Failure::RollsBack,
    ] {
        let ended = failure.step(&rig, &Attempt::unguarded()).await;
        assert!(
            ended
                .as_ref()
                .is_err_and(|error| failure.is_named_by(error)),
            "{failure:?} gave {ended:?}"
        );
        assert_eq!(
            rig.entries_everywhere("fails").await,
            [0; 0],
            "{failure:?} with no key commits nothing"
        );
    }
}

pub(super) async fn a_step_that_fails_commits_nothing<D: Database>(rig: Rig<D>) {
    let idem = rig.process().await;
    for failure in [
        Failure::ReturnsAnError,
        Failure::Panics,
        Failure::SwallowsAnError,
        Failure::RollsBack,
        Failure::DoesNotSerialize,
    ] {
        let job = rig.job(&idem, "k", async move |rig, attempt| {
            failure.step(&rig, &attempt).await
        });
        match AssertUnwindSafe(job.into_future()).catch_unwind().await {
            Ok(Err(OnceError::Failed(error))) => {
                assert!(failure.is_named_by(&error), "{failure:?} gave {error}");
            }
            Ok(other) => panic!("{failure:?} gave {other:?}"),
            Err(_) => assert_eq!(failure, Failure::Panics),
        }
        assert_eq!(
            rig.entries_everywhere("fails").await,
            [0; 0],
            "{failure:?} commits nothing"
        );
    }
    let retry = rig.job(&idem, "k", async |rig, attempt| {
        rig.step(&attempt, "fails").await
    });
    let number = retry.await.expect("a retry succeeds after a rollback");
    assert_eq!(
        rig.entries("fails").await,
        [number],
        "a retry commits after a rollback"
    );
}

pub(super) async fn a_step_that_is_dropped_anywhere_commits_once<D: Database>(rig: Rig<D>) {
    let idem = rig.process().await;
    for waits in 0_u32.. {
        let key = format!("dropped after {waits} waits");
        let name = key.clone();
        let first = rig.job(&idem, &key, async move |rig, attempt| {
            let mut step = pin!(rig.step(&attempt, &name));
            let mut left = waits;
            poll_fn(|cx| match step.as_mut().poll(cx) {
                Poll::Pending if left == 0 => Poll::Ready(Err("dropped".into())),
                poll => {
                    left = left.saturating_sub(1);
                    poll
                }
            })
            .await
        });
        let was_dropped = first.await.is_err();
        let number = rig
            .plain_job(&idem, &key)
            .await
            .unwrap_or_else(|error| panic!("{key}: {error}"));
        assert_eq!(
            rig.entries_everywhere(&key).await,
            [number],
            "a step that is {key} commits once"
        );
        if !was_dropped {
            return;
        }
        assert!(waits < 1000, "a step never ends");
    }
}

pub(super) async fn a_commit_that_fails_is_a_clean_retry<D: Database>(rig: Rig<D>) {
    let idem = rig.process().await;
    for (key, trouble) in [
        ("refused", Trouble::Refused),
        ("unanswered", Trouble::AnswerLost),
        ("unanswered for good", Trouble::AnswerLostAndAway),
        ("never begun", Trouble::Away),
    ] {
        let is_away = matches!(trouble, Trouble::AnswerLostAndAway | Trouble::Away);
        rig.cause(Some(trouble));
        let first = rig.plain_job(&idem, key).await;
        rig.cause(None);
        let committed = rig.entries_everywhere(key).await;
        match first {
            Ok(number) => {
                assert_eq!(
                    committed,
                    [number],
                    "a commit that was {key} succeeds only if it happened"
                );
            }
            Err(error) => {
                assert!(
                    error.to_string().contains("the suite has"),
                    "{error} names its cause"
                );
                assert!(
                    is_away || committed.is_empty(),
                    "a commit that was {key} is settled by its row"
                );
            }
        }
        let number = rig
            .plain_job(&idem, key)
            .await
            .unwrap_or_else(|error| panic!("{key}: {error}"));
        assert_eq!(
            rig.entries(key).await,
            [number],
            "a commit that was {key} happens once"
        );
    }
}
