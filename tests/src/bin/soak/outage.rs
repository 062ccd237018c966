//! Requests that are charged during an outage which outlasts every attempt, and the operator who
//! finishes them.

use std::{collections::HashMap, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use idem_runtime::{
    Global, RecordId,
    admin::{Admin, Ended, Report, Resumption, State},
};
use idem_tests::{
    shop::{Ledger, Point},
    store_env,
};

use crate::clients::{Shopper, key};

/// Their intents are numbered from here.
const FIRST: u64 = 3 << 30;

pub fn is_stranded(intent: &str) -> bool {
    intent.parse().is_ok_and(|intent: u64| intent >= FIRST)
}

/// One comes with every 32nd ordinary intent, and never returns.
pub async fn visit(shopper: Arc<Shopper>, beside: u64) -> Option<u64> {
    let intent = (beside % 32 == 2).then_some(FIRST + beside)?;
    shopper.ask_once(intent).await;
    Some(intent)
}

/// What the runbook's alert shows once nothing is left to resume.
#[derive(Default)]
pub struct Alert {
    pub shown: usize,
    /// Charged, and not shown.
    pub silent: usize,
    /// Other requests, which were in three crashes in a row.
    pub crashed: usize,
    /// Other requests, which had no cause to be given up.
    pub unexplained: Vec<Resumption>,
}

/// What `idem list --state unknown` shows.
pub async fn unknown(admin: &Admin) -> HashMap<RecordId, Report> {
    let unknown = admin
        .list()
        .map_ok(|batch| stream::iter(batch.into_iter().filter(|r| r.state == State::Unknown)));
    let unknown = unknown.map(Result::unwrap).flatten();
    unknown.map(|report| (report.id, report)).collect().await
}

/// `unknown` is without the checkouts, which have an audit of their own.
pub fn alert(
    intents: &[u64],
    unknown: HashMap<RecordId, Report>,
    admin: &Admin,
    ledger: &Ledger,
) -> Alert {
    let unknown = unknown
        .into_iter()
        .filter_map(|(id, report)| Some((id, report.resumption?)));
    let (mut unknown, mut alert): (HashMap<_, _>, _) = (unknown.collect(), Alert::default());
    for intent in intents {
        let is_shown = unknown
            .remove(&admin.record_id("", Global, key(*intent)).unwrap())
            .is_some();
        alert.shown += usize::from(is_shown);
        alert.silent +=
            usize::from(!is_shown && ledger.effects(Point::Charged, &intent.to_string()) > 0);
    }
    let (crashed, unexplained): (Vec<_>, _) = unknown
        .into_values()
        .partition(|saved| saved.ended == Some(Ended::Crashed) && saved.tries > 3);
    (alert.crashed, alert.unexplained) = (crashed.len(), unexplained);
    alert
}

pub async fn retry_all(url: &str) {
    let mut command = tokio::process::Command::new(
        std::env::current_exe()
            .unwrap()
            .with_file_name("idem-command"),
    );
    let output = command
        .envs(store_env(url))
        .args(["retry", "--all"])
        .output()
        .await
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
