//! Stands before a [`Dynalite`]. It adds what AWS documents and the emulator lacks, and trouble on
//! demand.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use serde_json::{Value, json};

use super::dynamodb::send;
use crate::{Dynalite, Server, servers::dynalite::url};

/// What becomes of one call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    None,
    /// It goes to the emulator as it is.
    AsEmulated,
    Throttled,
    Denied,
    /// It is applied, and answered with a 500.
    AppliedAndFailed,
    /// It is applied, and never answered.
    AppliedAndSilent,
    /// Of a batch, only the first write is applied.
    Unprocessed,
    /// The table's description has replicas.
    Global,
}

type Script = Box<dyn FnMut(&str, &Value) -> Trouble + Send>;

pub struct Front {
    pub dynalite: Dynalite,
    server: Server,
    shared: Arc<Shared>,
}

struct Shared {
    target: u16,
    script: Mutex<Script>,
    calls: Mutex<Vec<(String, Value)>>,
    ttl: Mutex<Option<Value>>,
}

impl Front {
    pub async fn start() -> Self {
        let dynalite = Dynalite::start(&[]).await;
        let script: Mutex<Script> = Mutex::new(Box::new(|_, _| Trouble::None));
        let shared = Arc::new(Shared {
            target: dynalite.port,
            script,
            calls: Mutex::default(),
            ttl: Mutex::default(),
        });
        let server = Server::start(
            Router::new()
                .route("/", post(answer))
                .with_state(shared.clone()),
        )
        .await;
        Self {
            dynalite,
            server,
            shared,
        }
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    pub fn url(&self) -> String {
        url(self.port())
    }

    /// `script` gets each call's action and body.
    pub fn script(&self, script: impl FnMut(&str, &Value) -> Trouble + Send + 'static) {
        *self.shared.script.lock().unwrap() = Box::new(script);
    }

    /// The calls since this or [`actions`](Self::actions) was last asked.
    pub fn calls(&self) -> Vec<(String, Value)> {
        std::mem::take(&mut self.shared.calls.lock().unwrap())
    }

    pub fn actions(&self) -> Vec<String> {
        self.calls().into_iter().map(|(action, _)| action).collect()
    }
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
    body: Bytes,
) -> (StatusCode, String) {
    let action = headers["x-amz-target"]
        .to_str()
        .unwrap()
        .rsplit('.')
        .next()
        .unwrap();
    let mut body: Value = serde_json::from_slice(&body).unwrap();
    shared
        .calls
        .lock()
        .unwrap()
        .push((action.into(), body.clone()));
    let trouble = shared.script.lock().unwrap()(action, &body);
    let error = |name| json!({ "__type": format!("com.amazonaws.dynamodb.v20120810#{name}"), "message": "as scripted" });
    let (status, reply) = match trouble {
        Trouble::None => shared.as_aws(action, &body).await,
        Trouble::AsEmulated => send(shared.target, action, &body).await,
        Trouble::Throttled => (400, error("ProvisionedThroughputExceededException")),
        Trouble::Denied => (400, error("AccessDeniedException")),
        Trouble::AppliedAndFailed => {
            shared.as_aws(action, &body).await;
            (500, error("InternalServerError"))
        }
        Trouble::AppliedAndSilent => {
            shared.as_aws(action, &body).await;
            std::future::pending().await
        }
        Trouble::Unprocessed => {
            let left = body["RequestItems"]["idem"]
                .as_array_mut()
                .unwrap()
                .split_off(1);
            (
                shared.as_aws(action, &body).await.0,
                json!({ "UnprocessedItems": { "idem": left } }),
            )
        }
        Trouble::Global => {
            let (status, mut reply) = shared.as_aws(action, &body).await;
            reply["Table"]["Replicas"] = json!([{ "RegionName": "eu-west-1" }]);
            (status, reply)
        }
    };
    (StatusCode::from_u16(status).unwrap(), reply.to_string())
}

impl Shared {
    async fn as_aws(&self, action: &str, body: &Value) -> (u16, Value) {
        if action == "UpdateTimeToLive" {
            *self.ttl.lock().unwrap() = Some(body["TimeToLiveSpecification"].clone());
            return (200, json!({}));
        }
        let ttl = self.ttl.lock().unwrap().clone();
        if let Some(ttl) =
            ttl.filter(|ttl| action == "DescribeTimeToLive" && ttl["Enabled"] == true)
        {
            let ttl =
                json!({ "TimeToLiveStatus": "ENABLED", "AttributeName": ttl["AttributeName"] });
            return (200, json!({ "TimeToLiveDescription": ttl }));
        }
        let (status, mut reply) = send(self.target, action, body).await;
        let is_refused = reply["__type"]
            .as_str()
            .is_some_and(|name| name.contains("ConditionalCheckFailed"));
        if is_refused && body["ReturnValuesOnConditionCheckFailure"] == "ALL_OLD" {
            let key = json!({ "pk": body["Item"]["pk"], "sk": body["Item"]["sk"] });
            let get = json!({ "TableName": body["TableName"], "Key": key });
            reply["Item"] = send(self.target, "GetItem", &get).await.1["Item"].take();
        }
        (status, reply)
    }
}
