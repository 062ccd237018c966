//! Pays out each message of a Kafka topic or an SQS queue once. To copy it, take this file,
//! `Cargo.toml`, `payouts.rs`, `stop.rs` and the file of your broker, and put your own work in
//! place of `bank.rs`.
//!
//! To try it, create the topics or queues `payouts` and `payouts-dead`, and start a bank: any plain
//! HTTP server that answers a POST with 200.
//!
//! ```sh
//! export IDEM_URL=redis://127.0.0.1 BANK_URL=http://127.0.0.1:8080/transfers
//! export KAFKA="bootstrap.servers=127.0.0.1:9092"   # or, for `sqs`, the usual AWS environment
//! cargo run -p brokers -- kafka send payout-1 '{"account":"alice","cents":500}'
//! cargo run -p brokers -- kafka consume
//! ```
//!
//! `MOST_ATTEMPTS` (20) says when a payout that keeps failing is dead-lettered. A consumer that
//! cannot go on exits, for its supervisor to start again. At SIGTERM it finishes the payout that it
//! has, so allow it the bank's timeout.

mod bank;
mod kafka;
mod payouts;
mod sqs;
mod stop;

use payouts::Payouts;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result {
    tracing_subscriber::fmt()
        .with_env_filter("warn,brokers=info")
        .with_writer(std::io::stderr)
        .init();
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["kafka", "send", key, body] => kafka::send(key, body).await,
        ["kafka", "consume"] => consume(kafka::consume).await,
        ["sqs", "send", key, body] => sqs::send(key, body).await,
        ["sqs", "consume"] => consume(sqs::consume).await,
        _ => Err("write `kafka` or `sqs`, and then `consume` or `send KEY JSON`".into()),
    }
}

async fn consume(broker: impl AsyncFnOnce(&Payouts) -> Result) -> Result {
    let payouts = Payouts::from_env().await?;
    let ended = broker(&payouts).await;
    payouts.finish().await;
    ended
}
