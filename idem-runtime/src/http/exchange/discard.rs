//! A body that nobody needs.

use std::time::Duration;

use axum::body::Body;
use http_body::Body as _;
use http_body_util::{BodyExt, Limited};
use tokio::runtime::Handle;

const DISCARD_LIMIT: Duration = Duration::from_secs(30);

/// Lets a client finish sending while its answer goes out. Otherwise the server would close the
/// connection, and a client that writes before it reads would never see the answer.
pub(super) fn discard(body: Body, limit: u64) {
    if !body.is_end_stream()
        && body.size_hint().lower() <= limit
        && let Ok(runtime) = Handle::try_current()
    {
        let mut body = Limited::new(body, limit.try_into().unwrap_or(usize::MAX));
        let read = async move {
            while let Some(Ok(_)) = body.frame().await {
                tokio::task::coop::consume_budget().await;
            }
        };
        runtime.spawn(async { tokio::time::timeout(DISCARD_LIMIT, read).await });
    }
}
