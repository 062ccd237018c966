//! Finishes what the shop left waiting before it paid with intents.
//!
//! Those requests charged in one step, "charge". The checkout creates its intent under that name, so
//! it gets their charge back, from the saved step or from the gateway's key, and makes no second one.

use idem_runtime::{Attempt, AttemptError};
use sqlx::SqlitePool;

use crate::{Shop, auth::User, stock::Hold};

pub async fn upgrade(db: &SqlitePool) -> sqlx::Result<()> {
    let find = sqlx::query("SELECT 1 FROM pragma_table_info('holds') WHERE name = 'charge_key'");
    if find.fetch_optional(db).await?.is_some() {
        let drop = sqlx::query("ALTER TABLE holds DROP COLUMN charge_key");
        drop.execute(db).await?;
    }
    Ok(())
}

/// Gives such a request the two undos that it has on record. Without them it could not be taken back.
pub fn keep_undos(
    attempt: &Attempt,
    shop: &Shop,
    user: &User,
    hold: Hold,
) -> Result<(), AttemptError> {
    if hold.is_for_an_intent {
        return Ok(());
    }
    let db = shop.db.clone();
    attempt.undo("put back", async move |attempt| {
        let release = async |tx: &mut _| hold.release(tx).await;
        attempt.step_in("release", &db, release).await
    })?;

    let (payments, customer) = (shop.payments.clone(), user.id.clone());
    let key = attempt.downstream_key("charge");
    attempt.undo("refund", async move |_| {
        let intents = payments.0.list(&customer).await?;
        match intents
            .iter()
            .find(|it| it.metadata.get("key") == Some(&key))
        {
            Some(charge) => payments.void(&charge.id).await,
            None => Ok(()),
        }
    })
}
