//! Today's code finds the rows of a release that has `step_in`, and finishes its undos.

use std::process::Command;

use idem_runtime::{Global, admin::State};
use idem_tests::{
    Backend, Client, Kind, Process, free_port, on_stores,
    shop::{ORDERS, sql},
    until,
};

on_stores!(in_format_1: today_finishes_what_the_release_began);

const TODAY: &str = env!("CARGO_BIN_EXE_undoer");

async fn start(program: &str, store: &str, database: &str) -> (Client, Process) {
    let (port, mut command) = (free_port(), Command::new(program));
    command.env("IDEM_URL", store).env("DATABASE_URL", database).env("PORT", port.to_string());
    command.envs((program != TODAY).then_some(("FAILS", "1")));
    (Client::new(port), Process::spawn(&mut command).listening(port).await)
}

async fn today_finishes_what_the_release_began(backend: Backend) {
    let release =
        std::env::var("RELEASED_UNDOER").expect("`tests/run released` builds the release, and names it");
    let (database, admin) = (Backend::start(Kind::Sqlite).await, backend.idem().admin());
    sql(&database.url, ORDERS).await;
    let order = |client: &Client, word: &str| client.post(&format!("/order/{word}"), word);

    let (client, process) = start(&release, "memory:", &database.url).await;
    let lost = order(&client, "lost").await.is("200");
    drop(process);
    let (client, mut process) = start(&release, &backend.url, &database.url).await;
    let sold = order(&client, "sold").await.is("200");
    order(&client, "waiting").await.is("502");
    order(&client, "refused").await.is("402");
    order(&client, "crashed").send().await.unwrap_err();
    until("the release has gone", async || process.has_exited()).await;

    let (client, _process) = start(TODAY, &backend.url, &database.url).await;
    for word in ["waiting", "refused", "crashed"] {
        let id = admin.record_id("", Global, word).unwrap();
        until(word, async || admin.inspect(id).await.unwrap().unwrap().state == State::Completed).await;
    }
    order(&client, "lost").await.is("200").says(lost.text());
    order(&client, "refused").await.is("402 replayed");
    for word in ["sold", "waiting", "crashed"] {
        order(&client, word).await.is("200 replayed").says(sold.text());
    }
    assert_eq!(
        sql(&database.url, "SELECT intent || ' ' || receipt FROM orders ORDER BY 1").await,
        [
            "crashed reserved",
            "lost reserved",
            "refused put back",
            "refused reserved",
            "sold reserved",
            "waiting reserved"
        ]
    );
}
