//! A small shop where pressing Pay twice charges once. Start reading at `checkout.rs`.
//!
//! `PORT` (3000), `SHOP_DB` (`checkout.db`) and `IDEM_URL` (the shop's own database) configure it.

mod auth;
mod books;
mod checkout;
#[cfg(test)]
mod crash_test;
mod earlier;
mod error;
mod mail;
mod news;
mod orders;
mod payments;
mod refund;
mod simulation;
mod stock;
mod unguarded;

use std::{env, error::Error, net::Ipv4Addr, path::Path, process::ExitCode, time::Duration};

use axum::{
    Router,
    http::header::CONTENT_TYPE,
    response::Html,
    routing::{get, post},
};
use gateway::Gateway;
use idem_runtime::{Idempotency, store::SqliteStore};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use sqlx::{
    SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode},
};
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

use self::{mail::Mail, payments::Payments};

#[derive(Clone)]
struct Shop {
    db: SqlitePool,
    payments: Payments,
    mail: Mail,
}

impl Shop {
    async fn open(file: impl AsRef<Path>) -> sqlx::Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(file)
            .create_if_missing(true);
        let db = SqlitePool::connect_with(options.journal_mode(SqliteJournalMode::Wal)).await?;
        sqlx::raw_sql(include_str!("schema.sql"))
            .execute(&db)
            .await?;
        earlier::upgrade(&db).await?;
        Ok(Self {
            payments: Payments(Gateway::open(db.clone()).await?),
            mail: Mail(db.clone()),
            db,
        })
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .init();
    if let Err(error) = run().await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run() -> Result<(), Box<dyn Error>> {
    let port: u16 = env::var("PORT")
        .map_or(Ok(3000), |port| port.parse())
        .map_err(|_| "PORT is not a port number")?;
    let file = env::var("SHOP_DB").unwrap_or_else(|_| "checkout.db".into());
    let shop = Shop::open(&file)
        .await
        .map_err(|error| format!("cannot open {file}: {error}"))?;
    let metrics = metrics()?;

    let idem = match env::var("IDEM_URL").ok().filter(|url| !url.is_empty()) {
        Some(url) => Idempotency::connect(&url).await?,
        None => Idempotency::builder(SqliteStore::from_pool(shop.db.clone()).await?).build(),
    };
    let app = routes(&idem, &shop).merge(other_routes(metrics).with_state(shop.clone()));
    let receiver = app.clone();
    (shop.payments.0).on_webhook(move |webhook| simulation::deliver(receiver.clone(), webhook));

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener
        .map_err(|error| format!("cannot listen on port {port}: {error}. Set PORT to another"))?;
    let (address, signal) = (listener.local_addr()?, stop_signal()?);
    println!(
        r#"The shop is open at http://{address}. Press Pay twice there, or run this twice:

curl -i http://{address}/checkout -H 'Authorization: Bearer alice' -H 'Idempotency-Key: order-1' -H 'Content-Type: application/json' -d '{{"items":[{{"sku":"mug","quantity":1}}]}}'
"#
    );
    axum::serve(listener, app)
        .with_graceful_shutdown(signal)
        .await?;
    // axum has waited for its connections. This waits for handlers that have no client.
    idem.shutdown().await;
    Ok(())
}

fn routes(idem: &Idempotency, shop: &Shop) -> Router {
    idem.resume("checkout", checkout::checkout, shop.clone());
    Router::new()
        .route("/checkout/{key}", get(news::status).delete(news::close))
        .route("/webhooks/gateway", post(news::webhook))
        .with_state(idem.clone())
        .route("/checkout", post(checkout::checkout))
        .route("/orders/{order}/refund", post(refund::refund))
        .layer(idem.layer())
        .with_state(shop.clone())
}

/// None of these needs a key.
fn other_routes(metrics: PrometheusHandle) -> Router<Shop> {
    let script = |text: &'static str| get(([(CONTENT_TYPE, "text/javascript")], text));
    Router::new()
        .route("/unguarded/checkout", post(unguarded::checkout))
        .route("/bank/{intent}", post(simulation::bank))
        .route("/orders", get(books::of_user))
        .route("/products", get(books::products))
        .route("/metrics", get(async move || metrics.render()))
        .route("/", get(Html(include_str!("../page/index.html"))))
        .route("/send.js", script(include_str!("../page/send.js")))
        .route("/pay.js", script(include_str!("../page/pay.js")))
        .route("/scenes.js", script(include_str!("../page/scenes.js")))
        .route("/view.js", script(include_str!("../page/view.js")))
        .route("/page.js", script(include_str!("../page/page.js")))
        .route(
            "/page.css",
            get((
                [(CONTENT_TYPE, "text/css")],
                include_str!("../page/page.css"),
            )),
        )
}

fn metrics() -> Result<PrometheusHandle, Box<dyn Error>> {
    let handle = PrometheusBuilder::new()
        .set_buckets(&[0.001, 0.005, 0.025, 0.1, 0.5, 1.0])?
        .install_recorder()?;
    let upkeep = handle.clone();
    // Without this, samples pile up for as long as nobody scrapes.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
