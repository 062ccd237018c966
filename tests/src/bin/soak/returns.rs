//! Checkouts with undos: some are declined, some are refused after the charge, and some can never
//! be written.

use std::{collections::HashMap, sync::Arc};

use idem_tests::shop::{Fate, Ledger, Point};

use crate::clients::Shopper;

/// Their intents are numbered from here.
const FIRST: u64 = 1 << 30;
/// One that can never be written takes its whole `ttl`. So a short run has them only among its
/// first intents.
const SHORT_RUN: u64 = 10_000;
const EARLY: u64 = 400;
const EFFECTS: [[Point; 2]; 3] = [
    [Point::Reserved, Point::PutBack],
    [Point::Charged, Point::Refunded],
    [Point::Ordered, Point::Cancelled],
];

pub fn is_a_checkout(intent: &str) -> bool {
    intent
        .parse()
        .is_ok_and(|intent: u64| (FIRST..2 * FIRST).contains(&intent))
}

/// One comes with every eighth ordinary intent, and asks once. With it comes the status, if it got
/// one.
pub async fn visit(shopper: Arc<Shopper>, beside: u64, intents: u64) -> Option<(u64, Option<u16>)> {
    let intent = (beside % 8 == 1).then_some(FIRST + beside / 8)?;
    if Fate::of(intent) == Fate::NeverWritten && intents < SHORT_RUN && beside > EARLY {
        return None;
    }
    Some((
        intent,
        shopper.send_once(intent).await.map(|reply| reply.status),
    ))
}

#[derive(Default)]
pub struct Books {
    pub sold: usize,
    /// By the handler's refusal, and after being given up.
    pub undone: [usize; 2],
    pub unbalanced: usize,
}

impl Books {
    pub fn print(&self, checkouts: usize) {
        println!("checkouts with undos    {checkouts}");
        println!("  {:<34}{}", "sold", self.sold);
        println!("  {:<34}{}", "refused, and undone", self.undone[0]);
        println!("  {:<34}{}", "given up, and undone", self.undone[1]);
        println!("  {:<34}{}", "whose books do not balance", self.unbalanced);
    }
}

/// `rows` are those of the database, which has the stock and the orders if the application was
/// given one.
pub fn audit(
    visits: &[(u64, Option<u16>)],
    ledger: &Ledger,
    rows: &HashMap<String, Vec<String>>,
) -> Books {
    let mut books = Books::default();
    for &(intent, status) in visits {
        let count = |effect| {
            ledger.effects(effect, &intent.to_string())
                + rows
                    .get(&format!("{effect:?} {intent}"))
                    .map_or(0, Vec::len)
        };
        let counts = EFFECTS.map(|pair| pair.map(count));
        let stands = counts.map(|[done, undone]| done > undone);
        let (is_sold, fate) = (stands == [true; 3], Fate::of(intent));
        let is_as_told = match status {
            Some(201) => is_sold,
            Some(402 | 410 | 422) => !is_sold,
            _ => true,
        };
        let is_whole = is_sold && fate == Fate::Sold || stands == [false; 3];
        if !(is_whole && is_as_told && counts.as_flattened().iter().all(|count| *count <= 1)) {
            println!("{intent}, {fate:?}, was told {status:?} and has {counts:?}");
            books.unbalanced += 1;
        }
        books.sold += usize::from(is_sold);
        books.undone[usize::from(matches!(fate, Fate::Sold | Fate::NeverWritten))] += counts[0][1];
    }
    books
}
