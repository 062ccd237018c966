//! The example's own consumers, with a job that simply runs.

#![expect(dead_code, reason = "the producers are not needed")]

#[path = "../../src/bank.rs"]
mod bank;
#[path = "../../src/kafka.rs"]
mod kafka;
#[path = "../../src/sqs.rs"]
mod sqs;
#[path = "../../src/stop.rs"]
mod stop;

mod payouts {
    use idem_runtime::Disposition;

    pub const KEY: &str = "idempotency-key";
    pub const REASON: &str = "dead-letter-reason";

    pub struct Payouts(pub crate::bank::Bank);

    impl Payouts {
        pub async fn handle(&self, _: Option<&str>, body: &[u8]) -> (Disposition, String) {
            let paid = self.0.pay(&serde_json::from_slice(body).unwrap()).await;
            (
                if paid.is_ok() {
                    Disposition::Ack
                } else {
                    Disposition::Retry
                },
                format!("{paid:?}"),
            )
        }
    }
}

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result {
    let payouts = payouts::Payouts(bank::Bank::from_env()?);
    if std::env::args().any(|arg| arg == "kafka") {
        kafka::consume(&payouts).await
    } else {
        sqs::consume(&payouts).await
    }
}
