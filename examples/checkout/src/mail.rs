//! A SIMULATED mail server, which sends one mail for each key.

use sqlx::SqlitePool;

use crate::{
    error::ShopError,
    orders::Order,
    simulation::{Card, Event},
};

const OUTAGE_SECONDS: u32 = 5;

#[derive(Clone)]
pub struct Mail(pub SqlitePool);

impl Mail {
    pub async fn send(&self, key: String, order: &Order, card: Card) -> Result<(), ShopError> {
        let down_for = u32::from(card.has(Event::MailDown)) * OUTAGE_SECONDS;
        let send = "INSERT INTO mails VALUES (?1, ?2, unixepoch('subsec') + ?3, ?3 = 0)
            ON CONFLICT DO UPDATE SET is_sent = is_sent OR down_until <= unixepoch('subsec')
            RETURNING is_sent";
        let send = sqlx::query_scalar(send).bind(key).bind(order.id);
        let is_sent: Vec<bool> = send.bind(down_for).fetch_all(&self.0).await?;
        (is_sent == [true]).then_some(()).ok_or(ShopError::MailDown)
    }
}
