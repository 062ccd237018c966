//! Postgres.

mod connections;
mod deployments;
mod read_only;
mod reloads;
mod rights;
mod strain;

use idem_tests::{Postgres, shop::sql, until};

/// Changes a setting for the whole server, and waits until the server has told its sessions.
async fn reload(postgres: &Postgres, setting: &str, value: &str) {
    let url = postgres.url();
    sql(&url, &format!("ALTER SYSTEM SET {setting} = {value}")).await;
    sql(&url, "SELECT pg_reload_conf()::text").await;
    until("the server has reloaded", async || {
        sql(&url, &format!("SHOW {setting}")).await == [value]
    })
    .await;
}
