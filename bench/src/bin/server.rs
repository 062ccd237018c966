//! Serves the handler one way.

use axum::{routing::get, serve::ListenerExt};
use clap::Parser;
use idem_bench::{Way, router, runs};

#[derive(Parser)]
struct Args {
    way: Way,
    store_url: String,
    port: u16,
}

#[tokio::main]
async fn main() {
    let Args {
        way,
        store_url,
        port,
    } = Args::parse();
    let app = router(way, &store_url)
        .await
        .route("/runs", get(async || runs().to_string()))
        .with_state(());
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port))
        .await
        .unwrap();
    axum::serve(listener.tap_io(|socket| _ = socket.set_nodelay(true)), app)
        .await
        .unwrap();
}
