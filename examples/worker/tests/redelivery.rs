use std::process::Command;

use idem_runtime::{Idempotency, admin::EffectState};
use idem_tests::{Process, Redis, until};

#[tokio::test]
async fn a_killed_workers_message_is_redelivered_with_one_effect() {
    let redis = Redis::start("").await;
    let worker = |work| {
        Process::spawn(
            Command::new(env!("CARGO_BIN_EXE_worker"))
                .env("REDIS_URL", redis.url())
                .env("WORK_MS", work),
        )
    };
    let send = async |fields: &str| {
        redis
            .run::<String>(&format!("XADD payouts * {fields}"))
            .await
    };
    let pending = async || {
        redis
            .run::<Vec<redis::Value>>("XPENDING payouts workers - + 9")
            .await
            .len()
    };

    let mut doomed = worker("600000");
    send("id p-1 account alice cents 500").await;
    until("the transfer is made", async || {
        doomed.output().contains("attempt 1 has its transfer")
    })
    .await;
    // A call's result is saved a moment after it returns. Until then a kill would repeat the call.
    let admin = Idempotency::connect(&redis.url()).await.unwrap().admin();
    let id = admin.record_id("", "payouts", "p-1").unwrap();
    until("the transfer is saved", async || {
        let attempt = admin.inspect(id).await.unwrap().unwrap().attempt.unwrap();
        attempt.effects[0].state == EffectState::Done
    })
    .await;
    doomed.stop();
    assert_eq!(pending().await, 1);

    let survivor = worker("0");
    until("the message is acknowledged", async || pending().await == 0).await;
    assert!(survivor.output().contains("attempt 2 has its transfer"));

    // One that was sent twice, and three that no retry can help.
    for fields in [
        "cents 500 account alice id p-1",
        "id p-1 account alice cents 900",
        "id p-2 cents ten",
        "account bob cents 1",
    ] {
        send(fields).await;
    }
    until("three are dead letters", async || {
        redis.run::<usize>("XLEN payouts:dead").await == 3
    })
    .await;
    assert_eq!(
        redis.run::<Vec<String>>("HVALS bank:transfers").await,
        ["alice 500"]
    );
    assert_eq!(redis.run::<usize>("GET bank:calls").await, 1);
}
