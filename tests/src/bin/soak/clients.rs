//! Clients that hang up, send twice at once, and retry on any process.

use std::{
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use idem_tests::{Client, Reply};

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
    unstored: AtomicUsize,
}

pub fn key(intent: u64) -> String {
    format!("key-{intent}")
}

impl Shopper {
    pub fn new(apps: Vec<Client>, route: &'static str, seed: u64) -> Self {
        Self {
            apps,
            route,
            seed,
            disconnects: 0.into(),
            differing: 0.into(),
            unstored: 0.into(),
        }
    }

    pub async fn buy(self: Arc<Self>, intent: u64) -> (u64, Ending) {
        let mut rng = Rng::with_seed(self.seed << 32 | intent);
        if rng.u8(..8) > 0 {
            return (intent, self.retry(intent, rng).await);
        }
        let ending = match tokio::join!(self.retry(intent, rng.fork()), self.retry(intent, rng)) {
            (Ending::Receipt(one), Ending::Receipt(other)) => {
                if one != other {
                    self.differs(intent, &one, &other);
                }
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

    /// `None` if that brought no receipt.
    pub async fn ask_once(&self, intent: u64) -> Option<Ending> {
        let reply = self.send_once(intent).await?;
        (reply.status == 201).then(|| Ending::Receipt(reply.text().into()))
    }

    /// Some hang up at once.
    pub async fn send_once(&self, intent: u64) -> Option<Reply> {
        let mut rng = Rng::with_seed(self.seed << 32 | intent);
        let request = rng
            .choice(&self.apps)?
            .post(&format!("/{}/{intent}", self.route), &key(intent))
            .send();
        let patience = Duration::from_millis(if rng.bool() { rng.u64(..20) } else { 500 });
        tokio::time::timeout(patience, request).await.ok()?.ok()
    }

    /// To any process, which may be dead.
    pub async fn webhook(&self, intent: u64, rng: &mut Rng) {
        let app = rng.choice(&self.apps).unwrap();
        let path = format!("/webhook/{}", key(intent));
        _ = app.request("POST", &path).send().await;
    }

    /// Asks again, and counts it if a receipt has changed. An unknown outcome is asked about too,
    /// since that must not run either.
    ///
    /// A response is sent even while the store is away. If its process is killed before the write
    /// lands, the outcome is unknown, so a receipt that `was_pending` may have become that, and
    /// nothing else.
    pub async fn confirm(&self, intent: u64, ending: &Ending, was_pending: bool) {
        match (ending, self.retry(intent, Rng::with_seed(intent)).await) {
            (Ending::Receipt(_), Ending::Unknown) if was_pending => {
                _ = self.unstored.fetch_add(1, Relaxed);
            }
            (Ending::Receipt(_), again) if again != *ending => self.differs(intent, ending, &again),
            _ => {}
        }
    }

    fn differs(&self, intent: u64, one: &dyn Debug, other: &dyn Debug) {
        println!("{intent} was given {one:?}, and also {other:?}");
        self.differing.fetch_add(1, Relaxed);
    }

    async fn retry(&self, intent: u64, mut rng: Rng) -> Ending {
        let (since, mut pause) = (Instant::now(), 5);
        while since.elapsed() < PATIENCE {
            let app = rng.choice(&self.apps).unwrap();
            let request = app
                .post(&format!("/{}/{intent}", self.route), &key(intent))
                .send();
            let hangs_up = rng.u8(..25) == 0;
            let patience = Duration::from_millis(if hangs_up { rng.u64(..10) } else { 500 });
            match tokio::time::timeout(patience, request).await {
                Ok(Ok(reply)) if reply.status == 201 => {
                    return Ending::Receipt(reply.text().into());
                }
                Ok(Ok(reply)) => match &*reply.verdict() {
                    "500 outcome_unknown" => return Ending::Unknown,
                    "402" | "409" | "503" | "409 in_progress" | "503 store_unavailable" => {}
                    "408" | "504" if self.route == "doubt" => {}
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

    pub fn unstored(&self) -> usize {
        self.unstored.load(Relaxed)
    }
}
