//! Webhooks, signed as Stripe signs them: HMAC-SHA256 over `timestamp.body`.

use std::{
    collections::BTreeMap,
    sync::OnceLock,
    time::{Duration, SystemTime},
};

use futures_util::{FutureExt, future::BoxFuture};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::{Delivery, Gateway, Intent, Status};

/// What signs the webhooks. A real gateway gives each endpoint its own.
pub const SECRET: &str = "whsec_simulated";
const LATE: Duration = Duration::from_secs(3);
/// A captured webhook is good for no longer than this.
const TOLERANCE_SECONDS: u64 = 5 * 60;

pub(crate) type Endpoint = OnceLock<Box<dyn Fn(Webhook) -> BoxFuture<'static, ()> + Send + Sync>>;

#[derive(Debug, Clone)]
pub struct Webhook {
    /// The header `Stripe-Signature`.
    pub signature: String,
    pub body: String,
}

impl Gateway {
    /// Says how to deliver a webhook. Only the first call counts, and until then all are lost.
    pub fn on_webhook<F>(&self, deliver: impl Fn(Webhook) -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let deliver = move |webhook| deliver(webhook).boxed();
        _ = self.endpoint.set(Box::new(deliver));
    }

    pub(crate) async fn announce(&self, intent: &Intent) {
        let (Some(deliver), Some(card)) = (self.endpoint.get(), intent.card) else {
            return;
        };
        let kind = match intent.status {
            Status::Succeeded if intent.is_refunded => return,
            Status::Succeeded => "succeeded",
            Status::RequiresPaymentMethod => "payment_failed",
            Status::RequiresAction => "requires_action",
            Status::Canceled => "canceled",
        };
        let event = json!({
            "id": format!("evt_{}_{kind}", intent.id),
            "object": "event",
            "type": format!("payment_intent.{kind}"),
            "created": now(),
            "livemode": false,
            "pending_webhooks": 1,
            "data": { "object": intent.to_wire() },
        });
        let webhook = Webhook::sign(event.to_string(), now());
        if matches!(card.webhooks, Delivery::Late | Delivery::Doubled) {
            let (endpoint, webhook) = (self.endpoint.clone(), webhook.clone());
            tokio::spawn(async move {
                tokio::time::sleep(LATE).await;
                if let Some(deliver) = endpoint.get() {
                    deliver(webhook).await;
                }
            });
        }
        if matches!(card.webhooks, Delivery::Early | Delivery::Doubled) {
            deliver(webhook).await;
        }
    }
}

impl Webhook {
    #[must_use]
    pub fn sign(body: String, seconds: u64) -> Self {
        let signature = hex::encode(mac(seconds, &body).finalize().into_bytes());
        let signature = format!("t={seconds},v1={signature}");
        Self { signature, body }
    }

    /// Returns the metadata of the webhook's intent, if the signature is right and recent.
    #[must_use]
    pub fn verify(&self) -> Option<BTreeMap<String, String>> {
        let (seconds, signature) = self.signature.strip_prefix("t=")?.split_once(",v1=")?;
        let is_recent = |seconds: &u64| now().abs_diff(*seconds) <= TOLERANCE_SECONDS;
        let expected = mac(seconds.parse().ok().filter(is_recent)?, &self.body);
        expected.verify_slice(&hex::decode(signature).ok()?).ok()?;
        let mut event: Value = serde_json::from_str(&self.body).ok()?;
        serde_json::from_value(event.pointer_mut("/data/object/metadata")?.take()).ok()
    }
}

fn mac(seconds: u64, body: &str) -> Hmac<Sha256> {
    let mac =
        Hmac::<Sha256>::new_from_slice(SECRET.as_bytes()).expect("HMAC takes a key of any length");
    mac.chain_update(format!("{seconds}.{body}"))
}

fn now() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed();
    since_epoch.unwrap_or_default().as_secs()
}
