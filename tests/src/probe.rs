//! Counts a handler's runs, and holds them where a test wants them.

use std::collections::HashSet;

use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct Probe(watch::Sender<State>);

#[derive(Default)]
struct State {
    runs: usize,
    holding: bool,
    released: HashSet<usize>,
}

impl Probe {
    /// A probe whose runs each wait for [`release`](Self::release).
    pub fn holding() -> Self {
        Self(watch::Sender::new(State {
            holding: true,
            ..State::default()
        }))
    }

    /// Counts a run, and returns its number, from 1.
    pub async fn run(&self) -> usize {
        let mut number = 0;
        self.0.send_modify(|state| {
            state.runs += 1;
            number = state.runs;
        });
        self.0
            .subscribe()
            .wait_for(|state| !state.holding || state.released.contains(&number))
            .await
            .unwrap();
        number
    }

    pub fn runs(&self) -> usize {
        self.0.borrow().runs
    }

    pub async fn started(&self, runs: usize) {
        crate::until(&format!("run {runs} starts"), async || self.runs() >= runs).await;
    }

    pub fn release(&self, number: usize) {
        self.0
            .send_modify(|state| _ = state.released.insert(number));
    }

    pub fn release_all(&self) {
        self.0.send_modify(|state| state.holding = false);
    }
}
