//! The Standard Webhooks signature: HMAC-SHA256 over `id.timestamp.body`.

use std::time::SystemTime;

use axum::{
    body::Bytes,
    extract::{FromRequest, Request},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use serde::de::DeserializeOwned;
use sha2::Sha256;

/// A captured delivery is good for no longer than this.
const TOLERANCE_SECONDS: u64 = 5 * 60;

#[derive(Clone)]
pub struct Secret(Hmac<Sha256>);

impl Secret {
    pub fn parse(text: &str) -> Option<Self> {
        let key = BASE64_STANDARD
            .decode(text.strip_prefix("whsec_")?)
            .ok()
            .filter(|key| !key.is_empty())?;
        Hmac::new_from_slice(&key).ok().map(Self)
    }

    fn verify(&self, headers: &HeaderMap, body: &[u8]) -> Option<()> {
        let header = |name| headers.get(name)?.to_str().ok();
        let (id, timestamp) = (header("webhook-id")?, header("webhook-timestamp")?);
        if SystemTime::UNIX_EPOCH
            .elapsed()
            .ok()?
            .as_secs()
            .abs_diff(timestamp.parse().ok()?)
            > TOLERANCE_SECONDS
        {
            return None;
        }
        let expected = self
            .0
            .clone()
            .chain_update(format!("{id}.{timestamp}."))
            .chain_update(body);
        // There are several while the sender rotates its secret.
        let signatures = header("webhook-signature")?
            .split(' ')
            .filter_map(|signature| signature.strip_prefix("v1,"));
        let mut signatures =
            signatures.filter_map(|signature| BASE64_STANDARD.decode(signature).ok());
        signatures.find_map(|signature| expected.clone().verify_slice(&signature).ok())
    }
}

/// A JSON body that the sender has signed. idem hands it the bytes as they were sent.
pub struct Verified<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Secret> for Verified<T> {
    type Rejection = Response;

    async fn from_request(request: Request, secret: &Secret) -> Result<Self, Response> {
        let headers = request.headers().clone();
        let body = Bytes::from_request(request, secret)
            .await
            .map_err(IntoResponse::into_response)?;
        if secret.verify(&headers, &body).is_none() {
            return Err((
                StatusCode::UNAUTHORIZED,
                "the signature is missing, wrong or too old",
            )
                .into_response());
        }
        serde_json::from_slice(&body)
            .map(Self)
            .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()).into_response())
    }
}
