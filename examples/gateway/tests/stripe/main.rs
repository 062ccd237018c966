//! The application of the Stripe guide, with the real client, against the simulated gateway.
//! `tests/install/stripe` builds it, and names it in `STRIPE_SHOP`.

mod wire;

use std::{
    env,
    process::Command,
    sync::{Arc, Mutex},
};

use gateway::{Gateway, SECRET, Status};
use idem_tests::{Call, Client, Process, Server, eventually, free_port, shop::sql, until};
use sqlx::sqlite::SqlitePoolOptions;
use tempfile::TempDir;

use self::wire::Wire;

const ASKS: &str = "pm_card_threeDSecure2Required";

struct Shop {
    client: Client,
    process: Process,
    command: Command,
    folder: TempDir,
    wire: Wire,
    /// The status of each answer to a webhook.
    webhooks: Arc<Mutex<Vec<String>>>,
    _stripe: Server,
}

impl Shop {
    async fn open() -> Self {
        let db = SqlitePoolOptions::new().max_connections(1);
        let db = db.connect("sqlite::memory:").await.unwrap();
        let wire = Wire {
            gateway: Gateway::open(db).await.unwrap(),
            is_hanging: Arc::default(),
        };
        let stripe = Server::start(wire.routes()).await;
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let webhooks = Arc::<Mutex<Vec<String>>>::default();
        let answers = webhooks.clone();
        wire.gateway.on_webhook(move |webhook| {
            let call = Client::new(port).request("POST", "/webhook");
            let call = call.header("Stripe-Signature", &webhook.signature);
            let (sent, answers) = (call.json(&webhook.body).send(), answers.clone());
            async move {
                if let Ok(reply) = sent.await {
                    answers.lock().unwrap().push(reply.verdict());
                }
            }
        });

        let mut command =
            Command::new(env::var_os("STRIPE_SHOP").expect("run tests/install/stripe"));
        command
            .env("PORT", port.to_string())
            .env("STRIPE_URL", stripe.url("/"))
            .env("STRIPE_KEY", "sk_test_dummy")
            .env("STRIPE_WEBHOOK_SECRET", SECRET)
            .current_dir(folder.path());
        Self {
            client: Client::new(port),
            process: Process::spawn(&mut command).listening(port).await,
            command,
            folder,
            wire,
            webhooks,
            _stripe: stripe,
        }
    }

    fn pay(&self, key: &str, card: &str) -> Call {
        let cart = format!(r#"{{"payment_method":"{card}"}}"#);
        self.client.post("/checkout", key).json(&cart)
    }

    async fn ending_of(&self, key: &str) -> String {
        let path = format!("/checkout/{key}");
        let ending = async || {
            let status = self.client.request("GET", &path).await;
            (![202, 409].contains(&status.status)).then(|| status.verdict())
        };
        eventually("the checkout has ended", ending).await
    }

    async fn sql(&self, statement: &str) -> Vec<String> {
        let url = format!("sqlite://{}/shop.db", self.folder.path().display());
        sql(&url, statement).await
    }

    /// Charges that were kept, refunds, orders, and mugs off the shelf.
    async fn books(&self) -> String {
        let mut intents = self.wire.gateway.list("").await.unwrap();
        intents.retain(|intent| intent.status == Status::Succeeded);
        let refunds = intents.iter().filter(|intent| intent.is_refunded).count();
        let own = "SELECT (SELECT count(*) FROM orders) || ' ' || (100 - mugs) FROM stock";
        format!(
            "{} {refunds} {}",
            intents.len() - refunds,
            self.sql(own).await[0]
        )
    }

    /// Kills the shop once Stripe has done what `books` say, and before it has answered.
    async fn kill_in_a_call(&mut self, key: &str, books: &str) {
        let call = self.pay(key, "pm_card_visa").spawn();
        until(books, async || self.books().await == books).await;
        call.abort();
        self.process.stop();
        self.wire.is_hanging.send_replace(false);
        let process = Process::spawn(&mut self.command);
        self.process = process.listening(self.client.port).await;
    }
}

#[tokio::test]
async fn a_card_is_charged_once_or_refused_whatever_stripe_answers() {
    let shop = Shop::open().await;
    for (card, status) in [
        ("pm_card_visa", "200"),
        ("pm_card_visa unanswered", "200"),
        ("pm_card_visa failing", "200"),
        ("pm_card_chargeDeclined", "402"),
        ("pm_card_chargeDeclined failing", "402"),
        ("pm_unknown", "402"),
    ] {
        shop.pay(card, card).await.is(status);
        shop.pay(card, card).await.is(&format!("{status} replayed"));
    }
    assert_eq!(shop.books().await, "3 0 3 3");
    shop.sql("UPDATE stock SET mugs = 0").await;
    shop.pay("sold out", "pm_card_visa").await.is("422");
}

#[tokio::test]
async fn a_buyer_who_answers_the_bank_is_heard_however_the_webhook_comes() {
    let shop = Shop::open().await;
    for webhook in ["", " doubled", " lost"] {
        for (approves, ending) in [(true, "200 replayed"), (false, "402 replayed")] {
            let key = format!("{approves}{}", webhook.trim());
            let asked = shop.pay(&key, &format!("{ASKS}{webhook}")).await.is("202");
            let intent = asked.text().strip_prefix("/bank/").unwrap();
            shop.wire
                .gateway
                .authenticate(intent, approves)
                .await
                .unwrap();
            assert_eq!(shop.ending_of(&key).await, ending);
            let status = shop.wire.gateway.retrieve(intent).await.unwrap().status;
            assert_eq!(status == Status::Canceled, !approves);
        }
    }
    assert_eq!(shop.books().await, "3 0 3 3");
    let answers = shop.webhooks.lock().unwrap().clone();
    assert!(
        answers.len() >= 10 && answers.iter().all(|it| it == "200"),
        "{answers:?}"
    );
    let forged = shop.client.request("POST", "/webhook");
    forged
        .header("Stripe-Signature", "t=1,v1=00")
        .json("{}")
        .await
        .is("400");
}

#[tokio::test]
async fn a_shop_that_is_killed_after_the_charge_finishes_it_though_the_key_is_forgotten() {
    let mut shop = Shop::open().await;
    shop.wire.is_hanging.send_replace(true);
    shop.kill_in_a_call("k", "1 0 0 1").await;
    shop.wire.gateway.forget_keys().await.unwrap();
    assert_eq!(shop.ending_of("k").await, "200 replayed");
    assert_eq!(shop.books().await, "1 0 1 1");
}

#[tokio::test]
async fn a_shop_that_is_killed_in_a_refund_refunds_once() {
    let mut shop = Shop::open().await;
    shop.sql("DROP TABLE orders; CREATE TABLE orders (id INTEGER PRIMARY KEY, intent TEXT CHECK (FALSE))").await;
    let asked = shop.pay("k", ASKS).await.is("202");
    shop.wire.is_hanging.send_replace(true);
    let intent = asked.text().strip_prefix("/bank/").unwrap();
    shop.wire.gateway.authenticate(intent, true).await.unwrap();
    shop.kill_in_a_call("another", "1 1 0 2").await;
    assert_eq!(shop.ending_of("k").await, "422 replayed");
    assert_eq!(shop.ending_of("another").await, "422 replayed");
    assert_eq!(shop.books().await, "0 2 0 0");
}
