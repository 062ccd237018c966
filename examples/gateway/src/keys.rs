//! Idempotency keys, and how an answer reaches its caller or does not.

use std::time::Duration;

use sqlx::SqliteConnection;

use crate::{Answer, Error, Gateway, Intent, intent::Request};

const SLOW: Duration = Duration::from_secs(2);

impl Gateway {
    /// Does to every key what a day does.
    pub async fn forget_keys(&self) -> Result<(), Error> {
        let age = sqlx::query("UPDATE gateway_keys SET first_used = first_used - 86401");
        age.execute(&self.db).await?;
        Ok(())
    }

    pub(crate) async fn answer(
        &self,
        key: Option<&str>,
        request: Request<'_>,
    ) -> Result<Intent, Error> {
        let parameters = serde_json::to_string(&request)?;
        let mut tx = self.db.begin_with("BEGIN IMMEDIATE").await?;
        if let Some(first) = first_answer(&mut tx, key, &parameters).await? {
            return first;
        }

        let fate = match &request {
            Request::Confirm { card, .. } => Some(card.answer),
            _ => None,
        };
        let changed = request.carry_out(&mut tx).await;
        let answer = match (&changed, fate) {
            // The database has failed, so this transaction may be only half written.
            (Err(Error::Internal), _) => return changed,
            (_, Some(Answer::Failure)) => Err(Error::Internal),
            (Ok(intent), Some(_)) if intent.has_failed() => Err(Error::CardDeclined),
            _ => changed.clone(),
        };
        let in_use_for = match fate {
            Some(Answer::Slow) => SLOW,
            Some(Answer::Lost) => SLOW / 2,
            _ => Duration::ZERO,
        };
        if let Some(key) = key {
            let remember =
                "INSERT OR REPLACE INTO gateway_keys (key, request, answer, in_use_until)
                VALUES (?, ?, ?, unixepoch('subsec') + ?)";
            let remember = sqlx::query(remember).bind(key).bind(parameters);
            let remember = remember.bind(serde_json::to_string(&answer)?);
            let remember = remember.bind(in_use_for.as_secs_f64());
            remember.execute(&mut *tx).await?;
        }
        tx.commit().await?;

        if let Ok(intent) = &changed {
            self.announce(intent).await;
        }
        match fate {
            Some(Answer::Slow) => tokio::time::sleep(SLOW).await,
            Some(Answer::Lost) => return Err(Error::NoAnswer),
            _ => {}
        }
        answer
    }
}

/// `None` for a key that is new, or that has been forgotten.
async fn first_answer(
    tx: &mut SqliteConnection,
    key: Option<&str>,
    parameters: &str,
) -> Result<Option<Result<Intent, Error>>, Error> {
    let find = "SELECT coalesce(request = ?, TRUE), in_use_until > unixepoch('subsec'), answer
        FROM gateway_keys WHERE key = ? AND first_used > unixepoch('now', '-1 day')";
    let find = sqlx::query_as(find).bind(parameters).bind(key);
    let first: Option<(bool, bool, String)> = find.fetch_optional(tx).await?;
    match first {
        None => Ok(None),
        Some((false, _, _)) => Err(Error::KeyReused),
        Some((_, true, _)) => Err(Error::KeyInUse),
        Some((_, _, answer)) => Ok(Some(serde_json::from_str(&answer)?)),
    }
}
