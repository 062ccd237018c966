//! Clients of the checkout with undos, who ask once and never return.

use std::{sync::Arc, time::Duration};

use idem_tests::shop::Fate;

use crate::clients::Shopper;

/// Their intents are numbered from here.
const FIRST: u64 = 1 << 30;
/// One that can never be written, or never hears of its payout, takes most of its `ttl`. So a short
/// run has them only among its first intents.
const SHORT_RUN: u64 = 10_000;
const EARLY: u64 = 400;

pub fn is_a_checkout(intent: &str) -> bool {
    intent
        .parse()
        .is_ok_and(|intent: u64| (FIRST..2 * FIRST).contains(&intent))
}

/// One comes with every eighth ordinary intent, and early on with every fourth, so that a short run
/// has enough of each fate. With it comes the status, if it got one.
pub async fn visit(
    [with_calls, with_steps]: [Arc<Shopper>; 2],
    bank: impl Fn(u64) + Send + 'static,
    beside: u64,
    intents: u64,
) -> Option<(u64, Option<u16>)> {
    let is_early = beside <= EARLY;
    let every = if is_early { 4 } else { 8 };
    let intent = (beside % every == 1).then_some(FIRST + beside / 4)?;
    let is_slow = matches!(Fate::of(intent), Fate::NeverWritten | Fate::PaidOut);
    if is_slow && intents < SHORT_RUN && !is_early {
        return None;
    }
    // Five shares no factor with the number of fates, so both handlers meet each.
    let shopper = if intent.is_multiple_of(5) {
        with_steps
    } else {
        with_calls
    };
    if Fate::of(intent) == Fate::ConfirmedLate {
        tokio::spawn(approve(shopper.clone(), bank, intent));
    }
    Some((
        intent,
        shopper.send_once(intent).await.map(|reply| reply.status),
    ))
}

/// The buyer answers the bank at once, in time or too late. The webhook comes once, twice or never.
async fn approve(shopper: Arc<Shopper>, bank: impl Fn(u64), intent: u64) {
    let mut rng = fastrand::Rng::with_seed(intent);
    let latest = rng.choice([1, 50, 3000, 6000]).unwrap_or_default();
    tokio::time::sleep(Duration::from_millis(rng.u64(..latest))).await;
    bank(intent);
    for _ in 0..rng.u8(..3) {
        shopper.webhook(intent, &mut rng).await;
    }
}
