//! The ledger, which is outside the store and the consumers.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use idem_tests::{Probe, Server};
use serde_json::Value;

/// It pays as often as it is asked. An account's name says what else happens.
pub struct Bank {
    server: Server,
    books: Arc<Books>,
}

struct Books {
    calls: Mutex<BTreeMap<String, usize>>,
    paid: Mutex<BTreeMap<String, usize>>,
    held: Probe,
}

impl Bank {
    pub async fn start() -> Self {
        let books = Arc::new(Books {
            calls: Mutex::default(),
            paid: Mutex::default(),
            held: Probe::holding(),
        });
        Self {
            server: Server::start(
                Router::new()
                    .route("/", post(pay))
                    .with_state(books.clone()),
            )
            .await,
            books,
        }
    }

    pub fn url(&self) -> String {
        self.server.url("/")
    }

    /// The first calls for the accounts that start with `held`.
    pub fn held(&self) -> &Probe {
        &self.books.held
    }

    pub fn calls(&self, account: &str) -> usize {
        self.books
            .calls
            .lock()
            .unwrap()
            .get(account)
            .copied()
            .unwrap_or(0)
    }

    pub fn paid(&self) -> BTreeMap<String, usize> {
        self.books.paid.lock().unwrap().clone()
    }
}

fn count(book: &Mutex<BTreeMap<String, usize>>, account: &str) -> usize {
    *book
        .lock()
        .unwrap()
        .entry(account.into())
        .and_modify(|count| *count += 1)
        .or_insert(1)
}

async fn pay(State(books): State<Arc<Books>>, Json(transfer): Json<Value>) -> StatusCode {
    let account = transfer["account"].as_str().unwrap();
    let call = count(&books.calls, account);
    match (account, call) {
        ("closed", _) => return StatusCode::UNPROCESSABLE_ENTITY,
        ("away", _) | ("flaky", ..3) => return StatusCode::TOO_MANY_REQUESTS,
        ("held unpaid", 1) => {
            books.held.run().await;
            return StatusCode::TOO_MANY_REQUESTS;
        }
        _ => count(&books.paid, account),
    };
    if account.starts_with("held") && call == 1 {
        books.held.run().await;
    }
    if account == "unconfirmed" {
        StatusCode::SERVICE_UNAVAILABLE
    } else {
        StatusCode::OK
    }
}
