//! A fixed number of requests with no socket, for callgrind or DHAT to count. Their counts hold
//! still on a noisy machine, where times do not.

use clap::Parser;
use idem_bench::{Way, request, router};
use tower::ServiceExt;

#[derive(Parser)]
struct Args {
    way: Way,
    store_url: String,
    /// Each of 64 clients sends this many
    requests: u64,
    /// Each client keeps to one key
    #[arg(long)]
    replay: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Args {
        way,
        store_url,
        requests,
        replay,
    } = Args::parse();
    let (app, mut clients) = (
        router(way, &store_url).await.with_state(()),
        tokio::task::JoinSet::new(),
    );
    for client in 0..64 {
        let app = app.clone();
        clients.spawn(async move {
            for sent in 0..requests {
                let key = client * requests + if replay { 0 } else { sent };
                assert_eq!(
                    app.clone().oneshot(request(key)).await.unwrap().status(),
                    201
                );
            }
        });
    }
    clients.join_all().await;
}
