//! Clients that hang up, send twice at once, and retry on any process.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use idem_tests::Client;

/// Far longer than any lease, pause or restart.
const PATIENCE: Duration = Duration::from_mins(1);

#[derive(Debug, PartialEq)]
pub enum Ending {
    Receipt(String),
    Unknown,
    Stuck,
}

pub struct Shopper {
    apps: Vec<Client>,
    route: &'static str,
    seed: u64,
    disconnects: AtomicUsize,
    differing: AtomicUsize,
}

impl Shopper {
    pub fn new(apps: Vec<Client>, route: &'static str, seed: u64) -> Self {
        Self { apps, route, seed, disconnects: 0.into(), differing: 0.into() }
    }

    pub async fn buy(self: Arc<Self>, intent: u64) -> (u64, Ending) {
        let mut rng = Rng::with_seed(self.seed << 32 | intent);
        if rng.u8(..8) > 0 {
            return (intent, self.retry(intent, rng).await);
        }
        let ending = match tokio::join!(self.retry(intent, rng.fork()), self.retry(intent, rng)) {
            (Ending::Receipt(one), Ending::Receipt(other)) => {
                self.differing.fetch_add(usize::from(one != other), Relaxed);
                Ending::Receipt(one)
            }
            (Ending::Stuck, _) | (_, Ending::Stuck) => Ending::Stuck,
            // A paused owner may complete after its outcome was called unknown.
            (Ending::Unknown, other) if self.route == "charge" => other,
            (one, Ending::Unknown) if self.route == "charge" => one,
            _ => Ending::Unknown,
        };
        (intent, ending)
    }

    /// Asks again, and counts it if a receipt has changed. An unknown outcome is asked about too, since
    /// that must not run either.
    pub async fn confirm(&self, intent: u64, ending: &Ending) {
        let again = self.retry(intent, Rng::with_seed(intent)).await;
        self.differing
            .fetch_add(usize::from(matches!(ending, Ending::Receipt(_)) && again != *ending), Relaxed);
    }

    async fn retry(&self, intent: u64, mut rng: Rng) -> Ending {
        let (since, mut pause) = (Instant::now(), 5);
        while since.elapsed() < PATIENCE {
            let app = rng.choice(&self.apps).unwrap();
            let request = app.post(&format!("/{}/{intent}", self.route), &format!("key-{intent}")).send();
            let hangs_up = rng.u8(..25) == 0;
            let patience = Duration::from_millis(if hangs_up { rng.u64(..10) } else { 500 });
            match tokio::time::timeout(patience, request).await {
                Ok(Ok(reply)) if reply.status == 201 => return Ending::Receipt(reply.text().into()),
                Ok(Ok(reply)) => match &*reply.verdict() {
                    "500 outcome_unknown" => return Ending::Unknown,
                    "402" | "409" | "503" | "409 in_progress" | "503 store_unavailable" => {}
                    other => panic!("intent {intent} was answered {other}"),
                },
                Ok(Err(_)) => {}
                Err(_) => _ = self.disconnects.fetch_add(1, Relaxed),
            }
            tokio::time::sleep(Duration::from_millis(rng.u64(..=pause))).await;
            pause = (pause * 2).min(200);
        }
        Ending::Stuck
    }

    pub fn disconnects(&self) -> usize {
        self.disconnects.load(Relaxed)
    }

    pub fn differing(&self) -> usize {
        self.differing.load(Relaxed)
    }
}
