//! Reserve beside a fraud check, pay and order, each with an undo, and then mail a receipt. The
//! intent's number decides what goes wrong.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Path, State},
    http::StatusCode,
};
use idem_runtime::{Attempt, idempotent};
use idem_tests::shop::{Act, Effect, Event, Fate, Point, ServiceCall};
use sqlx::PgConnection;

use crate::{World, book};

/// A checkout that can never be written is given up within this time.
const TTL: Duration = Duration::from_secs(20);
const APPROVAL_LIMIT: Duration = Duration::from_secs(4);

type Receipt = Result<String, StatusCode>;

/// How an effect is given its undo.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Calls,
    /// As programs did before there was `call`: with `step`, `downstream_key` and `attempt.undo`.
    Steps,
}

#[derive(Clone)]
struct Sale {
    style: Style,
    world: Arc<World>,
    intent: u64,
    /// The id of the payment intent, once there is one.
    payment: Option<String>,
}

impl Sale {
    async fn tell(&self, point: Point) -> Result<(), StatusCode> {
        let intent = self.intent.to_string();
        let told = self.world.reach(point, &intent, None).await;
        told.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }

    async fn ask(&self, act: Act, key: String) -> Receipt {
        let call = ServiceCall {
            act,
            intent: self.intent,
            payment: self.payment.clone(),
            key,
            process: std::process::id(),
        };
        let request = self.world.ledger.request("POST", "/services");
        let reply = request.json(&serde_json::to_string(&call).unwrap()).await;
        match StatusCode::from_u16(reply.status).unwrap() {
            StatusCode::OK => Ok(reply.text().to_owned()),
            status => Err(status),
        }
    }

    /// The ledger is told inside the transaction, so that a process can be killed there.
    async fn write(&self, tx: &mut PgConnection, act: Act) -> Receipt {
        let receipt = book(tx, &act.row(self.intent), "").await?;
        self.tell(Point::Checkout(act)).await?;
        Fate::of(self.intent).allows(act).map(|()| receipt)
    }

    async fn step(&self, attempt: &Attempt, name: &str, act: Act) -> Receipt {
        let ask = async { self.ask(act, attempt.downstream_key(name)).await };
        attempt.step(name, ask).await
    }

    async fn call_with_undo(&self, attempt: &Attempt, effect: Effect) -> Receipt {
        let sale = self.clone();
        if self.style == Style::Steps {
            // The step's answer may be lost, so its undo comes first.
            let name = format!("take back {}", effect.name());
            attempt.undo(&name.clone(), async move |attempt| {
                sale.step(&attempt, &name, Act::TakeBack(effect)).await
            })?;
            return self.step(attempt, effect.name(), Act::Make(effect)).await;
        }
        attempt
            .call(effect.name(), |key| self.ask(Act::Make(effect), key))
            .undo(async move |key, _| sale.ask(Act::TakeBack(effect), key).await)
            .await
    }

    /// It leaves the request half done, should that fail afterwards.
    async fn call_with_no_undo(&self, attempt: &Attempt, effect: Effect) -> Receipt {
        attempt
            .call(effect.name(), |key| self.ask(Act::Make(effect), key))
            .await
    }

    /// In the shop's database if it has one and the style allows, and otherwise at a service.
    async fn keep_with_undo(&self, attempt: &Attempt, effect: Effect) -> Receipt {
        let (Some(db), Style::Calls) = (&self.world.db, self.style) else {
            return self.call_with_undo(attempt, effect).await;
        };
        let sale = self.clone();
        attempt
            .step_in(effect.name(), db, async |tx| {
                self.write(tx, Act::Make(effect)).await
            })
            .undo(async move |tx, _| sale.write(tx, Act::TakeBack(effect)).await)
            .await
    }

    /// Tells the client that the bank is asking, and waits for the buyer's answer.
    async fn await_approval(&self, attempt: &Attempt) -> Result<(), StatusCode> {
        attempt.reply(StatusCode::ACCEPTED).await?;
        let look = async || {
            let event = Event {
                point: Point::Looked,
                intent: self.intent.to_string(),
                process: std::process::id(),
                downstream_key: None,
            };
            let request = self.world.ledger.request("POST", "/approved");
            let reply = request.json(&serde_json::to_string(&event).unwrap()).await;
            match reply.status {
                200 => Ok((reply.text() == "true").then_some(())),
                _ => Err(StatusCode::GATEWAY_TIMEOUT),
            }
        };
        let approved = attempt.wait_until(Effect::Approval.name(), APPROVAL_LIMIT, look);
        approved.await?.ok_or(StatusCode::PAYMENT_REQUIRED)
    }

    /// It takes a varying time, so that it fails before, during and after the reservation.
    async fn screen(&self) -> Result<(), StatusCode> {
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..20))).await;
        self.tell(Point::Screened).await?;
        match Fate::of(self.intent) {
            Fate::Flagged => Err(StatusCode::FORBIDDEN),
            _ => Ok(()),
        }
    }
}

#[idempotent(
    scope = global,
    lease = "1s",
    ttl = TTL,
    downstream_ttl = world.downstream_ttl,
    on_crash = resume,
    on_give_up = undo
)]
pub async fn checkout(
    State(world): State<Arc<World>>,
    Path(intent): Path<u64>,
    attempt: Attempt,
) -> Result<(StatusCode, String), StatusCode> {
    sell(world, intent, &attempt, Style::Calls).await
}

#[idempotent(
    scope = global,
    lease = "1s",
    ttl = TTL,
    downstream_ttl = world.downstream_ttl,
    on_crash = resume,
    on_give_up = undo
)]
pub async fn stepped(
    State(world): State<Arc<World>>,
    Path(intent): Path<u64>,
    attempt: Attempt,
) -> Result<(StatusCode, String), StatusCode> {
    sell(world, intent, &attempt, Style::Steps).await
}

async fn sell(
    world: Arc<World>,
    intent: u64,
    attempt: &Attempt,
    style: Style,
) -> Result<(StatusCode, String), StatusCode> {
    let fate = Fate::of(intent);
    let mut sale = Sale {
        style,
        world,
        intent,
        payment: None,
    };
    tokio::try_join!(sale.keep_with_undo(attempt, Effect::Stock), sale.screen())?;

    let create = |key| sale.ask(Act::Make(Effect::PaymentIntent), key);
    let created = attempt.call(Effect::PaymentIntent.name(), create);
    sale.payment = Some(created.needs_no_undo().await?);
    sale.call_with_undo(attempt, Effect::Payment).await?;
    if matches!(fate, Fate::ConfirmedLate | Fate::NeverConfirmed) {
        sale.await_approval(attempt).await?;
    }
    let receipt = sale.keep_with_undo(attempt, Effect::Order).await?;

    match fate {
        Fate::Gifted => _ = sale.call_with_no_undo(attempt, Effect::Voucher).await?,
        Fate::PaidOut => _ = sale.call_with_no_undo(attempt, Effect::Payout).await?,
        Fate::Sold | Fate::ConfirmedLate => {
            attempt
                .reply((StatusCode::CREATED, receipt.clone()))
                .await?;
            sale.call_with_no_undo(attempt, Effect::Mail).await?;
        }
        _ => {}
    }
    if matches!(fate, Fate::Undeliverable | Fate::Gifted) {
        return Err(StatusCode::UNPROCESSABLE_ENTITY);
    }
    Ok((StatusCode::CREATED, receipt))
}
