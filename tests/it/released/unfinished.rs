//! Today's code finishes the requests and the undos that a release began, and finds its rows of
//! `idem_steps`.

use std::time::Duration;

use idem_runtime::{
    Builder, Global, Idempotency,
    admin::{Admin, State},
};
use idem_tests::{
    Backend, connect, on_stores,
    released::{App, Fixture, Program, Site},
    shop::sql,
    until,
};

on_stores!(in_format_1: today_resumes_each_releases_requests, today_finds_each_releases_rows_and_finishes_its_undos);

async fn builder(site: &Site) -> Builder {
    Idempotency::builder(connect(&site.store).await).store_deadline(Duration::from_secs(20))
}

async fn completes(admin: &Admin, key: &str) {
    let id = admin.record_id("", Global, key).unwrap();
    until(&format!("{key} is completed"), async || {
        admin.inspect(id).await.unwrap().unwrap().state == State::Completed
    })
    .await;
}

/// The requests failed in the release, and today's operator retries one of them.
async fn today_resumes_each_releases_requests(backend: Backend) {
    for (_, fixture) in Fixture::each(Program::Resumer, backend.kind) {
        let site = Site::on(&backend).await;
        fixture.load(&site).await;
        let admin = builder(&site).await.prefix("shop").build().admin();
        let retried = admin.record_id("", Global, "retried").unwrap();
        until("no lease holds", async || {
            admin.retry(retried).await.is_ok()
        })
        .await;

        let app = App::start(&mut App::command(env!("CARGO_BIN_EXE_resumer"), &site)).await;
        for key in ["waiting", "retried"] {
            completes(&admin, key).await;
            app.check_out(key)
                .await
                .is("200 replayed")
                .says(&format!("{key} true"));
        }
        assert_eq!(app.printed("charged"), [""; 0]);
    }
}

async fn today_finds_each_releases_rows_and_finishes_its_undos(backend: Backend) {
    for (_, fixture) in Fixture::each(Program::Undoer, backend.kind) {
        let site = Site::on(&backend).await;
        fixture.load(&site).await;
        let app = App::start(&mut App::command(env!("CARGO_BIN_EXE_undoer"), &site)).await;
        let admin = builder(&site).await.build().admin();
        for key in ["waiting", "refused", "crashed"] {
            completes(&admin, key).await;
        }
        // The release kept this one's record in memory, so only its row is left.
        app.check_out("lost")
            .await
            .is("200")
            .says(fixture.answer("lost"));
        app.check_out("refused").await.is("402 replayed");
        for key in ["sold", "waiting", "crashed"] {
            app.check_out(key)
                .await
                .is("200 replayed")
                .says(fixture.answer("sold"));
        }
        assert_eq!(
            sql(
                &site.database,
                "SELECT intent || ' ' || receipt FROM orders ORDER BY 1"
            )
            .await,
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
}
