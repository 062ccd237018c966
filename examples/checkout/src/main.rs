//! A small shop where pressing Pay twice charges once. Start reading at `checkout.rs`.
//!
//! `PORT` (3000), `SHOP_DB` (`checkout.db`) and `IDEM_URL` (the shop's own database) configure it.

mod auth;
mod books;
mod checkout;
mod error;
mod gateway;
mod orders;
mod refund;

use std::{env, error::Error, net::Ipv4Addr, process::ExitCode, time::Duration};

use axum::{
    Router,
    http::header::CONTENT_TYPE,
    response::Html,
    routing::{get, post},
};
use idem_runtime::{Idempotency, store::SqliteStore};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

use self::{books::Books, gateway::Gateway};

#[derive(Clone)]
struct Shop {
    books: Books,
    gateway: Gateway,
}

#[tokio::main]
async fn main() -> ExitCode {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
    if let Err(error) = run().await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run() -> Result<(), Box<dyn Error>> {
    let port: u16 =
        env::var("PORT").map_or(Ok(3000), |port| port.parse()).map_err(|_| "PORT is not a port number")?;
    let file = env::var("SHOP_DB").unwrap_or_else(|_| "checkout.db".into());
    let pool = books::open(&file).await.map_err(|error| format!("cannot open {file}: {error}"))?;

    // With the keys in the shop's own database, an order and its response commit together.
    let store_url = env::var("IDEM_URL").ok().filter(|url| !url.is_empty());
    let idem = match &store_url {
        None => Idempotency::builder(SqliteStore::from_pool(pool.clone()).await?).build(),
        Some(url) => Idempotency::connect(url).await?,
    };
    let shop =
        Shop { books: Books::new(pool.clone(), store_url.is_none()), gateway: Gateway::open(pool).await? };
    let app = routes(metrics()?).layer(idem.layer()).with_state(shop);

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener =
        listener.map_err(|error| format!("cannot listen on port {port}: {error}. Set PORT to another"))?;
    let (address, signal) = (listener.local_addr()?, stop_signal()?);
    println!(
        r#"The shop is open at http://{address}. Press Pay twice there, or run this twice:

curl -i http://{address}/checkout -H 'Authorization: Bearer alice' -H 'Idempotency-Key: order-1' -H 'Content-Type: application/json' -d '{{"items":[{{"sku":"mug","quantity":1}}]}}'
"#
    );
    axum::serve(listener, app).with_graceful_shutdown(signal).await?;
    // axum has waited for its connections. This waits for handlers whose clients have gone.
    idem.shutdown().await;
    Ok(())
}

fn routes(metrics: PrometheusHandle) -> Router<Shop> {
    Router::new()
        .route("/checkout", post(checkout::checkout))
        .route("/unguarded/checkout", post(checkout::unguarded))
        .route("/orders", get(orders::list))
        .route("/orders/{order}/refund", post(refund::refund))
        .route("/products", get(orders::products))
        .route("/metrics", get(async move || metrics.render()))
        .route("/", get(Html(include_str!("../page/index.html"))))
        .route("/pay.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("../page/pay.js"))))
        .route("/page.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("../page/page.js"))))
        .route("/page.css", get(([(CONTENT_TYPE, "text/css")], include_str!("../page/page.css"))))
}

fn metrics() -> Result<PrometheusHandle, Box<dyn Error>> {
    let handle =
        PrometheusBuilder::new().set_buckets(&[0.001, 0.005, 0.025, 0.1, 0.5, 1.0])?.install_recorder()?;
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
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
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
