//! The page in Chromium, as a visitor uses it.

use idem_tests::{Browser, until};
use serde_json::json;

use crate::Shop;

struct Page(Browser);

impl Page {
    async fn open(shop: &Shop) -> Self {
        let page = Self(Browser::open(&shop.client.url("/")).await);
        page.settled().await;
        page
    }

    async fn settled(&self) {
        self.0
            .eventually(
                "the page is idle",
                "return document.body.ariaBusy === 'false'",
            )
            .await;
    }

    async fn text(&self, id: &str) -> String {
        let text = self
            .0
            .run(&format!(
                "return document.getElementById('{id}').textContent"
            ))
            .await;
        text.as_str().unwrap().to_owned()
    }

    async fn comes_to_say(&self, id: &str, words: &str) {
        let script = format!(
            "return document.getElementById('{id}').textContent.includes({})",
            json!(words)
        );
        self.0
            .eventually(&format!("#{id} says {words:?}"), &script)
            .await;
    }

    async fn says(&self, id: &str, words: &str) {
        let text = self.text(id).await;
        assert!(
            text.contains(words),
            "#{id} says {text:?}, and not {words:?}"
        );
    }

    async fn set(&self, id: &str, value: &str) {
        let input =
            format!("const input = document.getElementById('{id}'); input.value = '{value}';");
        self.0
            .run(&format!("{input} input.dispatchEvent(new Event('input'))"))
            .await;
    }

    /// Charges, refunds and orders.
    async fn counts(&self) -> [usize; 3] {
        let counts = "return ['charges', 'refunds', 'orders'].map((id) => +document.getElementById(id).textContent)";
        serde_json::from_value(self.0.run(counts).await).unwrap()
    }

    /// Returns the new lines of the timeline, by their badges, sorted and without those that only
    /// waited.
    async fn click(&self, control: &str) -> String {
        let seen = self
            .0
            .run("return document.querySelectorAll('li').length")
            .await;
        self.0.click(control).await;
        self.settled().await;
        let script = format!(
            "const badges = [...document.querySelectorAll('li b')].reverse().slice({seen}).map((badge) => badge.textContent);
             return badges.filter((badge) => badge !== 'waiting').sort().join(' ');"
        );
        self.0.run(&script).await.as_str().unwrap().to_owned()
    }

    /// Returns once the card is charged, two seconds before the shop hears of it.
    async fn pay_slowly(&self, shop: &Shop, books: &str) {
        self.set("gateway", "slow").await;
        self.0.click("#pay").await;
        until("the card is charged", async || shop.books().await == books).await;
    }
}

/// `SCREENSHOT=path` saves a picture on the way.
#[tokio::test]
async fn each_scene_shows_what_happened() {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let key = page.text("key").await;
    assert_eq!(page.click("#pay").await, "ran");
    page.0.reload().await;
    page.settled().await;
    assert_eq!(
        (page.text("key").await, page.click("#pay").await),
        (key.clone(), "replayed".into())
    );
    page.says("result", "Paid by alice: order 1, $14.00. Replay 1")
        .await;

    page.set("tea", "2").await;
    assert_eq!(
        (page.text("key").await == key, page.text("result").await),
        (false, String::new())
    );
    assert_eq!(page.click("#lose-reply").await, "lost replayed");
    assert_eq!(page.click("#changed-cart").await, "refused replayed");
    page.says("result", "Paid by alice: order 2").await;
    assert_eq!(page.click("#other-user").await, "ran");
    page.says("result", "Paid by bob: order 3").await;
    page.click("#new-purchase").await;
    assert_eq!(page.click("#double-click").await, "ran replayed");
    assert_eq!(page.click("#declined").await, "failed");
    page.says("result", "declined the card. The stock is back.")
        .await;
    assert_eq!(page.click("#unwritable").await, "failed undone");
    page.says(
        "result",
        "$31.00 was charged, and has been refunded. The stock is back. No retry was sent.",
    )
    .await;
    assert_eq!(page.click("#never-return").await, "failed resumed");
    page.says(
        "result",
        "order 5, $31.00. The shop finished it by itself. No retry was sent.",
    )
    .await;
    if let Some(path) = std::env::var_os("SCREENSHOT") {
        std::fs::write(path, page.0.screenshot().await).unwrap();
    }

    assert_eq!(page.click("#pay").await, "replayed");
    assert!(!page.text("result").await.contains("No retry"));
    assert_eq!(
        (page.counts().await, page.text("charges-bob").await),
        ([6, 1, 5], "1".into())
    );
    page.says("stock", "Enamel mug9,99505Smoked tea9,99208")
        .await;
    let outside = "return performance.getEntriesByType('resource').filter((file) => !file.name.startsWith(location.origin))";
    assert_eq!(page.0.run(outside).await, json!([]));
}

async fn every_button_with(gateway: &str) {
    let shop = Shop::open("").await;
    let (page, mut expected) = (Page::open(&shop).await, [0; 3]);
    page.set("gateway", gateway).await;
    for button in [
        "pay",
        "double-click",
        "lose-reply",
        "changed-cart",
        "other-user",
        "declined",
        "never-return",
        "unwritable",
    ] {
        page.click("#new-purchase").await;
        page.click(&format!("#{button}")).await;
        let user = if button == "other-user" {
            "bob"
        } else {
            "alice"
        };
        let (words, added) = match button {
            _ if gateway == "decline" || button == "declined" => (
                format!("Not paid by {user}: the simulated gateway declined"),
                [0, 0, 0],
            ),
            "unwritable" => (
                format!("Not paid by {user}: the order could not be written"),
                [1, 1, 0],
            ),
            _ => (format!("Paid by {user}"), [1, 0, 1]),
        };
        expected = std::array::from_fn(|at| expected[at] + added[at]);
        page.says("result", &words).await;
        page.says("balance", "The books balance").await;
        assert_eq!(page.counts().await, expected, "{button}");
    }
    let [charges, _, orders] = expected;
    assert_eq!(
        shop.books().await,
        format!("{charges} {orders} {orders} {orders}")
    );

    // A refusal is final, so Pay makes a new key.
    page.set("gateway", "").await;
    assert_eq!(page.click("#pay").await, "ran");
}

#[tokio::test]
async fn every_button_with_a_gateway_that_approves() {
    every_button_with("").await;
}

#[tokio::test]
async fn every_button_with_a_gateway_that_declines() {
    every_button_with("decline").await;
}

#[tokio::test]
async fn every_button_with_a_gateway_that_is_slow() {
    every_button_with("slow").await;
}

#[tokio::test]
async fn every_button_with_a_gateway_that_times_out() {
    every_button_with("timeout").await;
}

#[tokio::test]
async fn an_unsettled_payment_keeps_its_key_through_a_restart_a_changed_cart_and_a_reload() {
    let mut shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let key = page.text("key").await;
    page.pay_slowly(&shop, "1 0 0 1").await;
    shop.process.stop();
    page.comes_to_say("balance", "does not answer").await;
    page.says("result", "Not yet known").await;
    page.set("mug", "2").await;
    page.says("notice", "a second purchase").await;
    page.set("mug", "1").await;
    assert_eq!(
        (page.text("key").await, page.text("notice").await),
        (key, String::new())
    );
    page.0.click("#pay").await;
    shop.restart().await;
    page.settled().await;
    page.says("result", "Paid by alice: order 1").await;
    assert_eq!(page.counts().await, [1, 0, 1]);

    page.click("#new-purchase").await;
    page.says("notice", "Order 1 is paid. This cart is a second purchase")
        .await;
    page.pay_slowly(&shop, "2 1 1 2").await;
    page.0.reload().await;
    page.settled().await;
    page.says("result", "Paid by alice: order 2").await;
    assert_eq!(page.counts().await, [2, 0, 2]);

    // A request that never arrived is sent again, even by a client that had meant to leave.
    shop.process.stop();
    page.0.click("#never-return").await;
    page.comes_to_say("timeline", "lostalice").await;
    shop.restart().await;
    page.settled().await;
    assert!(!page.text("result").await.contains("No retry"));
    assert_eq!(
        (page.counts().await, shop.books().await),
        ([3, 0, 3], "3 3 3 3".into())
    );
}

#[tokio::test]
async fn a_new_tab_is_told_of_an_unsettled_payment_and_a_new_database_is_sent_nothing_old() {
    let mut shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    assert_eq!(page.click("#never-return").await, "failed resumed");
    shop.process.stop();
    for file in shop.folder.path().read_dir().unwrap() {
        std::fs::remove_file(file.unwrap().path()).unwrap();
    }
    let old_key = page.text("key").await;
    shop.restart().await;
    until("the old purchase is forgotten", async || {
        page.text("key").await != old_key
    })
    .await;
    page.settled().await;
    assert_eq!(
        (page.text("result").await, shop.books().await),
        (String::new(), "0 0 0 0".into())
    );

    shop.sql(
        "INSERT INTO holds (customer, purchase_key, charge_key) VALUES ('alice', 'of a closed tab', '')",
    )
    .await;
    page.comes_to_say("notice", "An earlier payment is not settled yet")
        .await;
}

#[tokio::test]
async fn the_unguarded_route_charges_twice_and_the_page_never_calls_it_safe() {
    let mut shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    page.0.click("#unguarded").await;
    assert_eq!(page.click("#declined").await, "failed");
    page.says("balance", "The books balance").await;
    for (button, timeline) in [("#double-click", "ran ran"), ("#lose-reply", "lost ran")] {
        page.click("#new-purchase").await;
        assert_eq!(page.click(button).await, timeline);
        page.says("result", "Charged 2 times for one purchase")
            .await;
    }
    assert_eq!(page.click("#never-return").await, "failed");
    page.says("result", "Charged, and there is no order").await;
    page.says("balance", "$14.00 is charged with no order")
        .await;
    assert_eq!(page.counts().await, [5, 0, 4]);

    // The other route knows nothing of that key, so there the same cart is another purchase.
    page.click("#unguarded").await;
    assert_eq!(page.text("result").await, "");
    page.says("notice", "not settled yet. This cart is a second purchase")
        .await;
    page.click("#unguarded").await;
    page.says("result", "Charged, and there is no order").await;

    page.click("#new-purchase").await;
    shop.process.stop();
    page.0.click("#pay").await;
    page.comes_to_say("result", "Not known. Without idem").await;
}

#[tokio::test]
async fn a_cart_that_cannot_be_paid_says_why() {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let can_pay = async || {
        page.0
            .run("return !document.getElementById('pay').disabled")
            .await
    };
    for (quantity, why) in [
        ("150", "from 0 to 99"),
        ("1.5", "a whole number"),
        ("-1", "from 0 to 99"),
        ("0", "empty"),
    ] {
        page.set("mug", quantity).await;
        page.says("notice", why).await;
        assert_eq!(can_pay().await, false);
    }
    page.set("mug", "3").await;

    shop.sql("ALTER TABLE products RENAME TO hidden").await;
    page.0.reload().await;
    page.comes_to_say("notice", "The products cannot be loaded")
        .await;
    assert_eq!(can_pay().await, false);
    shop.sql("ALTER TABLE hidden RENAME TO products").await;
    page.comes_to_say("pay", "Pay $42.00").await;
    assert_eq!(can_pay().await, true);
}

#[tokio::test]
async fn on_a_phone_nothing_scrolls_sideways_and_each_press_changes_what_is_in_view() {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let phone = json!({ "width": 360, "height": 640, "deviceScaleFactor": 2, "mobile": false });
    page.0
        .devtools("Emulation.setDeviceMetricsOverride", phone)
        .await;
    let fits = "const { top, bottom } = document.getElementById('result').getBoundingClientRect(), root = document.documentElement;
        return [top >= 0 && bottom <= innerHeight, root.scrollWidth <= root.clientWidth]";
    for (button, words) in [
        ("#pay", "Paid"),
        ("#pay", "Replay 1"),
        ("#pay", "Replay 2"),
        ("#unwritable", "refunded"),
    ] {
        page.click(button).await;
        page.says("result", words).await;
        assert_eq!(page.0.run(fits).await, json!([true, true]), "{words}");
    }
}
