//! An application that is on sqlx 0.8, beside idem's 0.9, on one SQLite file.

use idem_runtime::{Attempt, Idempotency};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (url, mut runs) = ("sqlite://shop.db", Vec::new());
    let idem = Idempotency::connect(url).await?;
    let pool = sqlx::SqlitePool::connect(url).await?;
    sqlx::query("CREATE TABLE orders (id INTEGER PRIMARY KEY)")
        .execute(&pool)
        .await?;
    for _ in 0..2 {
        let pool = pool.clone();
        let order = async move |_attempt: Attempt| {
            #[cfg(feature = "transaction")]
            _attempt.transaction::<sqlx::Sqlite>().await.unwrap();
            #[cfg(feature = "step_in")]
            _attempt
                .step_in("order", &pool, async |_| {
                    Ok::<_, idem_runtime::AttemptError>(())
                })
                .await
                .unwrap();
            sqlx::query_scalar::<_, i64>("INSERT INTO orders VALUES (NULL) RETURNING id")
                .fetch_one(&pool)
                .await
        };
        runs.push(idem.once("orders", "k", &(), order).await?);
    }
    assert_eq!(runs, [1, 1]);
    #[cfg(feature = "from_pool")]
    idem_runtime::store::SqliteStore::from_pool(pool).await?;
    println!("replayed");
    Ok(())
}
