//! DEMO SIGN-IN: the bearer token is simply the user's name. Verify a real token here.

use axum::{
    extract::FromRequestParts,
    http::{header::AUTHORIZATION, request::Parts},
};
use idem_runtime::Scope;
use serde::{Deserialize, Serialize};

use crate::error::ShopError;

/// It is saved with a checkout, so it holds no token.
#[derive(Serialize, Deserialize)]
pub struct User {
    pub id: String,
}

/// Keys belong to the user, and not to the token: a token may be refreshed between two attempts.
impl Scope for User {
    fn scope(&self) -> impl Scope {
        &self.id
    }
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = ShopError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ShopError> {
        let token = parts
            .headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let name = token.filter(|name| (1..=64).contains(&name.len()));
        name.map(|name| Self {
            id: name.to_owned(),
        })
        .ok_or(ShopError::SignedOut)
    }
}
