//! What a new user writes. It sends one request twice, over a socket.

#![deny(warnings)]

use std::sync::atomic::{AtomicU32, Ordering};

use axum::{Router, routing::post};
use idem_runtime::{Idempotency, idempotent};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

#[idempotent(ttl = "24h", scope = global)]
async fn pay() -> String {
    static CHARGES: AtomicU32 = AtomicU32::new(1);
    format!("charge {}", CHARGES.fetch_add(1, Ordering::Relaxed))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let app = Router::new()
        .route("/pay", post(pay))
        .layer(Idempotency::memory().layer());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    for is_retry in [false, true] {
        let (mut socket, mut reply) = (TcpStream::connect(address).await?, String::new());
        socket
            .write_all(
                b"POST /pay HTTP/1.1\r\nHost: a\r\nIdempotency-Key: k\r\nConnection: close\r\n\r\n",
            )
            .await?;
        socket.read_to_string(&mut reply).await?;
        assert!(
            reply.ends_with("charge 1") && reply.contains("idempotent-replayed: true") == is_retry,
            "{reply}"
        );
    }
    println!("replayed");
    Ok(())
}
