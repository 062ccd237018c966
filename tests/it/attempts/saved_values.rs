//! What a step or a job saves must come back, and if it cannot, somebody must hear of it.

use std::{collections::BTreeMap, time::Duration};

use idem_runtime::{AttemptError, Global, Idempotency, OnCrash, OnceError};
use idem_tests::{Backend, Logs, Probe, Redis, on_stores, until};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::support::{id, unhurried};

on_stores!(all: only_a_retry_that_gets_further_starts_the_ttl_again);

#[derive(Clone, Serialize, Deserialize)]
struct Skipping {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<u8>,
    card: String,
}

#[derive(Clone, Serialize, Deserialize)]
enum Nested {
    Rates {
        by_day: BTreeMap<u8, (u8, Vec<Option<f32>>)>,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum Payment {
    Pending { id: u8 },
    Paid { id: u8, receipt: u8 },
}

/// Its JSON would come back as `Pending`.
const OVERLAPPING: Payment = Payment::Paid { id: 1, receipt: 2 };

#[derive(Clone, Serialize)]
struct Panicking;

impl<'de> Deserialize<'de> for Panicking {
    fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        panic!("a panic that the test asked for")
    }
}

/// Saves `value` as a step and as a job's result, and returns how many errors each logs.
async fn errors_for<T: Serialize + DeserializeOwned + Clone + Send + 'static>(
    value: T,
) -> [usize; 2] {
    let logs = Logs::capture();
    let job = Idempotency::memory().once(Global, "k", &(), async |attempt| {
        attempt
            .step("quote", async { Ok::<_, AttemptError>(value) })
            .await
    });
    assert!(job.await.is_ok());
    assert!(!logs.text().contains("visa-4242"));
    [
        logs.count("ERROR", &["step \"quote\""]),
        logs.count("ERROR", &["`once`", "record_id"]),
    ]
}

#[tokio::test]
async fn a_value_that_does_not_read_back_succeeds_and_is_logged() {
    let skipping = |notes| Skipping {
        notes,
        card: "visa-4242".into(),
    };
    let nested = |rate| Nested::Rates {
        by_day: [(1, (2, vec![None, Some(rate)]))].into(),
    };
    assert_eq!(errors_for(skipping(vec![])).await, [1, 1]);
    assert_eq!(errors_for(Panicking).await, [1, 1]);
    assert_eq!(errors_for(OVERLAPPING).await, [1, 1]);

    assert_eq!(errors_for(f64::INFINITY).await, [0, 0]);
    assert_eq!(errors_for(nested(f32::NAN)).await, [0, 0]);
    assert_eq!(errors_for(Some(None::<u8>)).await, [0, 0]);
    assert_eq!(errors_for(skipping(vec![1])).await, [0, 0]);
    assert_eq!(errors_for(nested(0.1)).await, [0, 0]);
    assert_eq!(
        errors_for((
            u128::MAX,
            (),
            "null".to_owned(),
            serde_json::json!({ "a": null })
        ))
        .await,
        [0, 0]
    );
}

#[tokio::test]
async fn a_float_comes_back_as_itself() {
    let mut rng = fastrand::Rng::with_seed(13);
    let mut floats = vec![985.690_694_632_869_5, -0.0, f64::MAX, f64::MIN_POSITIVE];
    floats.extend(
        (0..1000)
            .map(|_| f64::from_bits(rng.u64(..)))
            .filter(|float| float.is_finite()),
    );

    let idem = Idempotency::memory();
    let job = |floats: Vec<f64>| {
        idem.once(Global, "k", &(), async |attempt| {
            let saved = attempt
                .step("rates", async { Ok::<_, AttemptError>(floats) })
                .await?;
            if attempt.number() == 1 {
                Err(AttemptError::LeaseLost)
            } else {
                Ok(saved)
            }
        })
        .on_crash(OnCrash::Rerun)
    };
    job(floats.clone()).await.unwrap_err();
    for _from_the_step_and_then_the_result in 0..2 {
        let back = job(Vec::new()).await.unwrap();
        assert!(
            back.into_iter()
                .map(f64::to_bits)
                .eq(floats.iter().map(|float| float.to_bits()))
        );
    }
}

async fn only_a_retry_that_gets_further_starts_the_ttl_again(backend: Backend) {
    const TTL: Duration = Duration::from_hours(1);
    let idem = backend.idem();
    let left = async || {
        idem.admin()
            .inspect(id(&idem, "k"))
            .await
            .unwrap()
            .unwrap()
            .expires_in
    };
    let job = |steps: &'static [&'static str]| {
        let job = idem.once(Global, "k", &(), async move |attempt| {
            for name in steps {
                attempt
                    .step(name, async { Ok::<_, AttemptError>(OVERLAPPING) })
                    .await?;
            }
            Err::<(), _>(AttemptError::LeaseLost)
        });
        job.ttl(TTL).retry_if(|_| true)
    };
    job(&["rate"]).await.unwrap_err();
    until("a second has passed", async || {
        left().await + Duration::from_secs(1) < TTL
    })
    .await;
    let before = left().await;

    assert!(matches!(
        job(&["rate"]).await,
        Err(OnceError::Failed(AttemptError::Decode { .. }))
    ));
    let after = left().await;
    assert!(
        TTL / 2 < after && after <= before,
        "{after:?} is left of {before:?}"
    );
    job(&["new", "rate"]).await.unwrap_err();
    assert!(left().await > before);
}

#[tokio::test]
async fn a_record_that_has_lost_its_expiry_keeps_its_steps() {
    let redis = Redis::start("").await;
    let idem = unhurried(&redis.url()).await;
    let job = || {
        idem.once(Global, "k", &(), async |attempt| {
            attempt
                .step("rate", async { Ok::<_, AttemptError>(OVERLAPPING) })
                .await?;
            Err::<(), _>(AttemptError::LeaseLost)
        })
        .on_crash(OnCrash::Rerun)
    };
    job().await.unwrap_err();
    let key: String = redis.run("RANDOMKEY").await;
    assert!(redis.run::<bool>(&format!("PERSIST {key}")).await);
    job().await.unwrap_err();
    assert!(redis.run::<i64>(&format!("TTL {key}")).await > 3600);
}

#[tokio::test]
async fn a_fallback_does_not_follow_a_charge_that_returned_nothing() {
    let (idem, backups) = (Idempotency::memory(), Probe::default());
    let job = || {
        let backups = backups.clone();
        let job = idem.once(Global, "k", &(), async move |attempt| {
            let primary = attempt.call("primary", async |_| Ok::<_, AttemptError>(Some(())));
            let charged = primary.await?;
            if charged.is_none() {
                backups.run().await;
            }
            (attempt.number() > 1)
                .then_some(charged)
                .ok_or(AttemptError::LeaseLost)
        });
        job.on_crash(OnCrash::Rerun)
    };
    job().await.unwrap_err();
    for _from_the_step_and_then_the_result in 0..2 {
        assert_eq!(job().await.unwrap(), Some(()));
    }
    assert_eq!(backups.runs(), 0);
}

#[tokio::test]
async fn no_later_call_gets_a_jobs_result_as_another_variant() {
    let idem = Idempotency::memory();
    let job = || idem.once(Global, "k", &(), async |_| Ok::<_, ()>(OVERLAPPING));
    assert!(matches!(job().await, Ok(Payment::Paid { .. })));
    assert!(matches!(job().await, Err(OnceError::StoredResult(_))));
}
