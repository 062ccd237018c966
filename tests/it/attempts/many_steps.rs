//! What a step costs when there are many.

use axum::BoxError;
use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use idem_runtime::{Attempt, AttemptError, Idempotency, OnceError, store::connect};
use idem_tests::{Faulty, Op, Postgres, Proxy, Redis};

use crate::support::{report, unhurried};

#[tokio::test]
async fn a_step_sends_only_what_is_new() {
    // With no more rights than the manual asks for.
    let redis = Redis::start(
        "user idem on >secret ~idem:* +set +get +getrange +pttl +eval +evalsha +scan +info +select +wait",
    )
    .await;
    let (postgres, front) = tokio::join!(Postgres::start(&[]), Proxy::to(redis.port));
    let front_url = format!("redis://idem:secret@127.0.0.1:{}", front.port);
    for (proxy, url) in [(front, front_url), postgres.proxied().await] {
        let (idem, mut each) = (unhurried(&url).await, Vec::new());
        for steps in [10, 1000] {
            let before = proxy.bytes();
            let job = idem.once(
                idem_runtime::Global,
                steps,
                &(),
                async move |attempt: Attempt| {
                    for step in 0..steps {
                        attempt
                            .step(&format!("{step:04}"), async {
                                Ok::<_, BoxError>(format!("{step:0100}"))
                            })
                            .await?;
                    }
                    Err::<(), BoxError>("so that its steps stay".into())
                },
            );
            assert!(job.lease(std::time::Duration::from_mins(10)).await.is_err());
            each.push((proxy.bytes() - before) / steps);
        }
        assert!(each[1] <= each[0] && each[1] < 1000, "{url}: {each:?}");
        let saved = report(&idem, "1000").await.attempt.unwrap().steps;
        assert!(
            saved
                .iter()
                .map(|step| &*step.result)
                .eq((0..1000).map(|step| format!("\"{step:0100}\"")))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn steps_that_end_together_share_a_save() {
    let store = Faulty::over(&connect("memory:").await.unwrap())
        .taking(std::time::Duration::from_millis(1));
    let job = Idempotency::builder(store.clone()).build().once(
        "jobs",
        "k",
        &(),
        async |attempt: Attempt| {
            try_join_all((0..50).map(async |step| {
                attempt
                    .step(&step.to_string(), async { Ok::<_, AttemptError>(step) })
                    .await
            }))
            .await
        },
    );
    assert_eq!(job.await.unwrap().len(), 50);
    assert_eq!([store.calls(Op::Replace), store.calls(Op::Read)], [3, 0]);
}

#[tokio::test]
async fn steps_may_take_16_mib_on_any_store() {
    let job = Idempotency::memory().once("jobs", "k", &(), async |attempt: Attempt| {
        for step in 0..16 {
            attempt
                .step(&step.to_string(), async {
                    Ok::<_, AttemptError>("x".repeat(1 << 20))
                })
                .await?;
        }
        Ok(())
    });
    let Err(OnceError::Failed(error @ AttemptError::StepTooLarge { .. })) = job.await else {
        panic!()
    };
    assert!(
        error
            .to_string()
            .starts_with("step \"15\" does not fit the store's record, of at most 16 MiB")
    );
}

#[tokio::test(start_paused = true)]
async fn a_step_that_is_left_unpolled_holds_up_no_other_for_long() {
    let store =
        Faulty::over(&connect("memory:").await.unwrap()).away(std::time::Duration::from_millis(1));
    let job =
        Idempotency::builder(store)
            .build()
            .once("jobs", "k", &(), async |attempt: Attempt| {
                let step = |name| attempt.step(name, async { Ok::<_, AttemptError>(()) });
                let mut both: FuturesUnordered<_> = ["a", "b"].map(step).into_iter().collect();
                both.next().await.unwrap()?;
                step("c").await?;
                both.next().await.unwrap()
            });
    tokio::time::timeout(std::time::Duration::from_secs(2), job)
        .await
        .unwrap()
        .unwrap();
}
