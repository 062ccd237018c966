//! The crash tester, and the shop that its tests share.

mod early;
mod half_done;
mod misuse;
mod planted_bugs;
mod right_handlers;
mod shapes;

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use axum::{
    body::{Body, Bytes},
    http::{Request, Response, StatusCode},
};
use serde_json::Value;

/// Every call that a handler has made to the outside.
#[derive(Clone, Default)]
pub struct World(Arc<Mutex<Vec<(String, String)>>>);

impl World {
    /// As a gateway does, it counts calls with one key as one, and gives them the same receipt.
    pub async fn call(&self, effect: &str, key: &str) -> Result<String, StatusCode> {
        tokio::task::yield_now().await;
        self.0.lock().unwrap().push((effect.into(), key.into()));
        Ok(format!("{effect} {key}"))
    }

    async fn call_with_no_key(&self, effect: &str) -> Result<String, StatusCode> {
        self.call(effect, &fresh_id()).await
    }

    fn keys(&self, effect: &str) -> BTreeSet<String> {
        let calls = self.0.lock().unwrap();
        calls
            .iter()
            .filter(|(of, _)| of == effect)
            .map(|(_, key)| key.clone())
            .collect()
    }

    pub fn count(&self, effect: &str) -> usize {
        self.keys(effect).len()
    }
}

fn fresh_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn request() -> Request<Body> {
    let head = Request::post("/pay").header("Idempotency-Key", "k-1");
    head.header("Content-Type", "application/json")
        .body(Body::from(r#"{"cents":500,"coupon":50}"#))
        .unwrap()
}

fn code(response: &Response<Bytes>) -> Value {
    serde_json::from_slice::<Value>(response.body()).unwrap()["code"].take()
}

/// The routes of one handler. With `resume`, it is registered for that.
macro_rules! routes {
    ($handler:ident, $state:expr) => {
        |idem| {
            let route = axum::Router::new().route("/pay", axum::routing::post($handler));
            route.layer(idem.layer()).with_state($state.clone())
        }
    };
    (resume $handler:ident, $state:expr) => {
        |idem| {
            idem.resume("pay", $handler, $state.clone());
            let route = axum::Router::new().route("/pay", axum::routing::post($handler));
            route.layer(idem.layer()).with_state($state.clone())
        }
    };
}
pub(crate) use routes;
