//! The shop as a process, through its API and in Chromium.

mod api;
mod page;
mod upgrade;

use std::process::Command;

use idem_tests::{Call, Client, Process, Reply, eventually, free_port, shop::sql, until};
use tempfile::TempDir;

const MUG: &str = r#"{"items":[{"sku":"mug","quantity":1}]}"#;

struct Shop {
    client: Client,
    process: Process,
    command: Command,
    folder: TempDir,
}

impl Shop {
    async fn open(store_url: &str) -> Self {
        Self::open_in(TempDir::new().unwrap(), store_url).await
    }

    async fn open_in(folder: TempDir, store_url: &str) -> Self {
        let (port, mut command) = (free_port(), Command::new(env!("CARGO_BIN_EXE_checkout")));
        command
            .env("PORT", port.to_string())
            .env("IDEM_URL", store_url)
            .env_remove("SHOP_DB")
            .current_dir(folder.path());
        Self {
            client: Client::new(port),
            process: Process::spawn(&mut command).listening(port).await,
            command,
            folder,
        }
    }

    async fn restart(&mut self) {
        self.process.stop();
        self.process = Process::spawn(&mut self.command)
            .listening(self.client.port)
            .await;
    }

    fn post(&self, path: &str, key: &str) -> Call {
        self.client
            .post(path, key)
            .header("Authorization", "Bearer alice")
    }

    fn pay(&self, key: &str) -> Call {
        self.post("/checkout", key).json(MUG)
    }

    async fn replay(&self, key: &str) -> Reply {
        let settled = async || Some(self.pay(key).await).filter(|reply| reply.status != 409);
        eventually("the response is stored", settled)
            .await
            .is("201 replayed")
    }

    /// Charges, orders, receipts that were mailed, and mugs that are held or sold.
    async fn books(&self) -> String {
        let counts =
            "SELECT (SELECT count(*) FROM gateway_ledger) || ' ' || (SELECT count(*) FROM orders) || ' ' ||
            (SELECT count(*) FROM mails WHERE is_sent) || ' ' || (SELECT 10000 - stock FROM products WHERE sku = 'mug')";
        self.sql(counts).await.remove(0)
    }

    /// A receipt is mailed after the response, so the books take a moment.
    async fn books_come_to(&self, books: &str) {
        until(&format!("the books say {books}"), async || {
            self.books().await == books
        })
        .await;
    }

    async fn sql(&self, statement: &str) -> Vec<String> {
        sql(
            &format!("sqlite://{}/checkout.db", self.folder.path().display()),
            statement,
        )
        .await
    }

    /// Leaves a handler that has charged, with no client.
    async fn abandon_a_payment(&self, key: &str, books: &str) {
        let call = self.pay(key).header("X-Simulate", "slow").spawn();
        until("the card is charged", async || self.books().await == books).await;
        call.abort();
    }
}
