//! What people write by hand on Redis. It sits in the handler, so it pays for no middleware.

use axum::{
    Json,
    body::Bytes,
    extract::State,
    http::{HeaderMap, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use redis::{AsyncTypedCommands, ExistenceCheck, SetExpiry, SetOptions, aio::ConnectionManager};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{User, bare};

#[derive(Serialize, Deserialize)]
struct Record {
    hash: String,
    response: Option<(u16, String)>,
}

pub async fn pay(
    user: User,
    State(mut redis): State<ConnectionManager>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, StatusCode> {
    let unavailable = |_| StatusCode::SERVICE_UNAVAILABLE;
    let order = Json::from_bytes(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let key = headers
        .get("idempotency-key")
        .and_then(|key| key.to_str().ok())
        .ok_or(StatusCode::BAD_REQUEST)?;
    let key = format!("idempotency:{}:{key}", user.0);
    let mut record = Record {
        hash: hex::encode(Sha256::digest(&body)),
        response: None,
    };

    let claim = SetOptions::default()
        .conditional_set(ExistenceCheck::NX)
        .with_expiration(SetExpiry::EX(30));
    if redis
        .set_options(&key, serde_json::to_vec(&record).unwrap(), claim)
        .await
        .map_err(unavailable)?
        .is_some()
    {
        let (status, Json(receipt)) = bare(user, order).await;
        record.response = Some((status.as_u16(), serde_json::to_string(&receipt).unwrap()));
        redis
            .set_ex(&key, serde_json::to_vec(&record).unwrap(), 86_400)
            .await
            .map_err(unavailable)?;
    } else {
        let found = redis
            .get(&key)
            .await
            .map_err(unavailable)?
            .ok_or(StatusCode::CONFLICT)?;
        let found: Record = serde_json::from_str(&found).unwrap();
        if found.hash != record.hash {
            return Err(StatusCode::UNPROCESSABLE_ENTITY);
        }
        record = found;
    }
    let (status, body) = record.response.ok_or(StatusCode::CONFLICT)?;
    let content_type = axum::http::HeaderValue::from_static("application/json");
    Ok((
        StatusCode::from_u16(status).unwrap(),
        [(CONTENT_TYPE, content_type)],
        body,
    )
        .into_response())
}
