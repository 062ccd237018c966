//! Consumes the Redis Stream `payouts`, and pays each message out once, even if a worker is killed.
//!
//! With a Redis at `REDIS_URL` (`redis://127.0.0.1`), start a worker or two, and then:
//! `redis-cli XADD payouts '*' id p-1 account alice cents 500`. `WORK_MS` makes the job slow enough
//! to kill. A worker that loses Redis exits, for its supervisor to start again.

use std::{collections::BTreeMap, env, error::Error, time::Duration};

use idem_runtime::{Attempt, AttemptError, Disposition, Idempotency, OnCrash};
use redis::{
    AsyncConnectionConfig, AsyncTypedCommands, RedisError, RedisResult,
    aio::MultiplexedConnection as Redis,
    streams::{StreamAutoClaimOptions, StreamId, StreamReadOptions},
};

const STREAM: &str = "payouts";
const GROUP: &str = "workers";
const DEAD_LETTERS: &str = "payouts:dead";
const LEASE: Duration = Duration::from_secs(2);
/// A message that has not been acknowledged for this long is delivered again.
const REDELIVER_MS: usize = 1000;

type Fields = BTreeMap<String, String>;

#[derive(Debug, thiserror::Error)]
enum PayoutError {
    #[error("the message needs an account, and a number of cents")]
    Malformed,
    #[error(transparent)]
    Bank(#[from] RedisError),
    #[error(transparent)]
    Attempt(#[from] AttemptError),
}

async fn pay_out(
    attempt: Attempt,
    mut bank: Redis,
    fields: Fields,
    work: Duration,
) -> Result<(), PayoutError> {
    let cents = fields
        .get("cents")
        .and_then(|cents| cents.parse::<u64>().ok());
    let (account, cents) = fields
        .get("account")
        .zip(cents)
        .ok_or(PayoutError::Malformed)?;
    let transfer = async |key: String| {
        // A simulated bank. As a real one does, it makes one transfer for one key.
        bank.incr("bank:calls", 1).await?;
        bank.hset_nx("bank:transfers", key, format!("{account} {cents}"))
            .await?;
        Ok::<_, PayoutError>(())
    };
    attempt.call("transfer", transfer).await?;
    println!("attempt {} has its transfer", attempt.number());
    tokio::time::sleep(work).await;
    Ok(())
}

async fn handle(
    idem: &Idempotency,
    redis: &mut Redis,
    message: StreamId,
    work: Duration,
) -> RedisResult<()> {
    let fields: Fields = message
        .map
        .keys()
        .filter_map(|name| Some((name.clone(), message.get(name)?)))
        .collect();
    // The producer's id, and not the stream's, so that a message which was sent twice is caught
    // too.
    let key = fields.get("id").map_or("", String::as_str);
    let (bank, payload) = (redis.clone(), fields.clone());
    let job = idem.once(STREAM, key, &fields, async move |attempt| {
        pay_out(attempt, bank, payload, work).await
    });

    if let Err(error) = job.lease(LEASE).on_crash(OnCrash::Rerun).await {
        match error.disposition(|own| matches!(own, PayoutError::Malformed)) {
            Disposition::Ack => {}
            // With no acknowledgement, it is delivered again.
            Disposition::Retry => return Ok(()),
            Disposition::DeadLetter => {
                let letter = [("message", &message.id), ("error", &error.to_string())];
                redis.xadd(DEAD_LETTERS, "*", &letter).await?;
            }
        }
    }
    redis.xack(STREAM, GROUP, &[message.id]).await.map(drop)
}

/// Messages that a worker took and never acknowledged, or else a new one.
async fn receive(redis: &mut Redis, me: &str) -> RedisResult<Vec<StreamId>> {
    let abandoned = redis
        .xautoclaim_options(
            STREAM,
            GROUP,
            me,
            REDELIVER_MS,
            "0",
            StreamAutoClaimOptions::default(),
        )
        .await?;
    if !abandoned.claimed.is_empty() {
        return Ok(abandoned.claimed);
    }
    let options = StreamReadOptions::default()
        .group(GROUP, me)
        .count(1)
        .block(REDELIVER_MS);
    let read = redis.xread_options(&[STREAM], &[">"], &options).await?;
    Ok(read
        .into_iter()
        .flat_map(|read| read.keys)
        .flat_map(|stream| stream.ids)
        .collect())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let url = env::var("REDIS_URL").unwrap_or_else(|_| "redis://127.0.0.1".into());
    let work = Duration::from_millis(env::var("WORK_MS").map_or(Ok(0), |millis| millis.parse())?);
    let idem = Idempotency::connect(&url).await?;

    let config = AsyncConnectionConfig::new().set_response_timeout(Some(Duration::from_secs(10)));
    let mut redis = redis::Client::open(url)?
        .get_multiplexed_async_connection_with_config(&config)
        .await?;
    match redis.xgroup_create_mkstream(STREAM, GROUP, "0").await {
        Err(error) if error.code() != Some("BUSYGROUP") => return Err(error.into()),
        _ => {}
    }
    let me = format!("worker-{}", std::process::id());
    loop {
        for message in receive(&mut redis, &me).await? {
            handle(&idem, &mut redis, message, work).await?;
        }
    }
}
