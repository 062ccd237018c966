//! Clients that each send one new request after another, with no socket.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Router, body::Body, http::Request};
use tokio::{task::JoinSet, time::sleep};
use tower::ServiceExt;

/// They stop when it is dropped.
pub struct Load {
    /// Of successes, and of other answers.
    counts: Arc<[AtomicUsize; 2]>,
    _clients: JoinSet<()>,
}

impl Load {
    pub fn start(app: &Router, path: &'static str, clients: usize) -> Self {
        let (counts, mut tasks) = (Arc::<[AtomicUsize; 2]>::default(), JoinSet::new());
        for _ in 0..clients {
            let (app, counts) = (app.clone(), counts.clone());
            tasks.spawn(async move {
                loop {
                    let request = Request::post(path)
                        .header("Idempotency-Key", fastrand::u128(..).to_string());
                    let status = app
                        .clone()
                        .oneshot(request.body(Body::empty()).unwrap())
                        .await
                        .unwrap()
                        .status();
                    counts[usize::from(!status.is_success())].fetch_add(1, Relaxed);
                    tokio::task::yield_now().await;
                }
            });
        }
        Self {
            counts,
            _clients: tasks,
        }
    }

    /// How many succeed over the next `time`, and how many do not.
    pub async fn count(&self, time: Duration) -> [usize; 2] {
        self.counts.iter().for_each(|count| count.store(0, Relaxed));
        sleep(time).await;
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }
}
