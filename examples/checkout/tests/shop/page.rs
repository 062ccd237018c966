//! The page in Chromium, as a visitor uses it.

use idem_tests::Browser;
use serde_json::{Value, json};

use crate::Shop;

const PAID: &str = "Paid $14.00 once, for order";
const BALANCED: &str = "The books balance";

/// Each scene that needs no visitor, and what it comes to say.
const SCENES: [(&str, [&str; 2]); 12] = [
    ("pay", [PAID, ""]),
    ("double-click", [PAID, "Both requests got that receipt."]),
    ("lose-reply", [PAID, "the retry got its receipt."]),
    ("changed-cart", [PAID, "of two mugs, was refused"]),
    ("other-user", [PAID, "paid for his own order"]),
    (
        "declined",
        ["Not paid: the card was declined.", "The stock is back."],
    ),
    ("slow", [PAID, ""]),
    ("timeout", [PAID, "The first answer was an error"]),
    ("never-return", [PAID, "Nobody retried"]),
    (
        "unwritable",
        [
            "Not paid: the order could not be written.",
            "$14.00 was refunded. The stock is back. Nobody retried",
        ],
    ),
    ("lost-webhook", [PAID, "No webhook came"]),
    ("mail-down", [PAID, "the receipt was mailed once."]),
];

/// Remembers each time that a control is in a new place, is covered, or has a sentence cut off beside it.
const WATCH_CONTROLS: &str = "window.faults = new Set();
    const buttons = [...document.querySelectorAll('button')];
    const placeOf = (button) => [button.offsetLeft, button.offsetTop, button.offsetWidth, button.offsetHeight].join();
    const scenes = buttons.filter(({ id }) => id !== 'reset' || innerWidth < 1000), places = scenes.map(placeOf);
    new MutationObserver(() => {
        scenes.forEach((button, at) => placeOf(button) === places[at] || faults.add(`${button.id} moved`));
        for (const button of buttons) {
            const { x, y, width, height } = button.getBoundingClientRect();
            if ((document.elementFromPoint(x + width / 2, y + height / 2) ?? button) !== button) faults.add(`${button.id} is covered`);
        }
        for (const says of document.querySelectorAll('#scenes p')) if (says.scrollHeight > says.clientHeight) faults.add(says.textContent);
        if (document.documentElement.scrollWidth > document.documentElement.clientWidth) faults.add('it scrolls sideways');
    }).observe(document.body, { subtree: true, childList: true })";

struct Page(Browser);

impl Page {
    async fn open(shop: &Shop) -> Self {
        let page = Self(Browser::open(&shop.client.url("/")).await);
        page.settled().await;
        page
    }

    async fn settled(&self) {
        let is_idle = "return document.body.ariaBusy === 'false'";
        self.0.eventually("the page is idle", is_idle).await;
    }

    async fn text(&self, id: &str) -> String {
        let script = format!("return document.getElementById('{id}').textContent");
        self.0.run(&script).await.as_str().unwrap().to_owned()
    }

    async fn comes_to_say(&self, id: &str, words: &str) {
        let words = json!(words);
        let script =
            format!("return document.getElementById('{id}').textContent.includes({words})");
        self.0
            .eventually(&format!("#{id} says {words}"), &script)
            .await;
    }

    /// Charges, refunds and orders.
    async fn counts(&self) -> Value {
        let counts = "return ['charges', 'refunds', 'orders'].map((id) => +document.getElementById(id).textContent)";
        self.0.run(counts).await
    }

    /// Returns once the card is charged, two seconds before the shop hears of it.
    async fn pay_slowly(&self, shop: &Shop, books: &str) {
        self.0.click("#slow").await;
        shop.books_come_to(books).await;
    }

    async fn ask_the_bank(&self) {
        self.0.click("#bank").await;
        self.comes_to_say("bank-says", "The bank asks you").await;
    }
}

/// All of them run side by side, as they do for a visitor who does not wait.
async fn play_every_scene(width: u32) -> (Shop, Page) {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let screen = json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
    page.0
        .devtools("Emulation.setDeviceMetricsOverride", screen)
        .await;
    page.0.run(WATCH_CONTROLS).await;

    for (scene, _) in SCENES {
        page.0.click(&format!("#{scene}")).await;
    }
    page.comes_to_say("mail-down-says", "order").await;
    assert!(
        page.text("mail-down-says")
            .await
            .contains("waits for the mail server")
    );
    for (scene, sentences) in SCENES {
        for words in sentences {
            page.comes_to_say(&format!("{scene}-says"), words).await;
        }
    }
    page.settled().await;
    for again in ["came again once", "came again twice"] {
        page.0.click("#pay").await;
        page.comes_to_say("pay-says", again).await;
    }
    page.comes_to_say("balance", BALANCED).await;
    assert_eq!(page.counts().await, json!([12, 1, 11]));
    assert_eq!(shop.books().await, "12 11 11 11");
    assert_eq!(page.0.run("return [...faults]").await, json!([]));
    (shop, page)
}

/// `SCREENSHOT=path` saves a picture on the way.
#[tokio::test]
async fn each_scene_says_what_happened_and_no_control_moves() {
    let (_shop, page) = play_every_scene(1280).await;
    if let Some(path) = std::env::var_os("SCREENSHOT") {
        page.0.run("scrollTo(0, 0)").await;
        std::fs::write(path, page.0.screenshot().await).unwrap();
    }
    let before = [page.text("scenes").await, page.text("timeline").await];
    assert!(!before[1].contains('_'), "the timeline shows a code");
    page.0.reload().await;
    page.settled().await;
    assert_eq!(
        [page.text("scenes").await, page.text("timeline").await],
        before
    );
    let outside = "return performance.getEntriesByType('resource').filter((file) => !file.name.startsWith(location.origin))";
    assert_eq!(page.0.run(outside).await, json!([]));
}

#[tokio::test]
async fn on_a_phone_too_nothing_moves_or_covers_a_control() {
    play_every_scene(360).await;
}

#[tokio::test]
async fn a_buyer_approves_refuses_or_walks_away_and_a_new_tab_finds_the_question() {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    page.ask_the_bank().await;
    // A new tab has none of what only a tab keeps.
    page.0.run("sessionStorage.clear()").await;
    page.0.reload().await;
    page.comes_to_say("bank-says", "The bank asks you").await;
    page.0.click("#approve").await;
    page.comes_to_say("bank-says", "for order 1. You approved it")
        .await;

    for (choice, why) in [
        ("#refuse", "you refused at the bank. The stock is back."),
        (
            "#walk-away",
            "nobody answered the bank in time. The stock is back.",
        ),
    ] {
        page.settled().await;
        page.ask_the_bank().await;
        page.0.click(choice).await;
        page.comes_to_say("bank-says", why).await;
    }
    page.comes_to_say("balance", BALANCED).await;
    assert_eq!(shop.books().await, "1 1 1 1");
}

#[tokio::test]
async fn a_purchase_outlasts_a_reload_a_restart_and_a_request_that_never_arrived() {
    let mut shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    page.pay_slowly(&shop, "1 0 0 1").await;
    page.0.reload().await;
    page.comes_to_say("slow-says", "for order 1").await;
    page.settled().await;

    page.pay_slowly(&shop, "2 1 1 2").await;
    shop.process.stop();
    page.comes_to_say("balance", "does not answer").await;
    for scene in ["#slow", "#never-return", "#unguarded-failure"] {
        page.0.click(scene).await;
    }
    page.comes_to_say("unguarded-failure-says", "Not known")
        .await;
    assert!(page.text("slow-says").await.starts_with("Not yet known"));
    shop.restart().await;
    page.settled().await;
    page.comes_to_say("slow-says", "for order 2").await;
    page.comes_to_say("never-return-says", "has been called off")
        .await;
    assert!(!page.text("never-return-says").await.contains("by itself"));
    page.comes_to_say("unguarded-failure-says", "no charge")
        .await;
    assert_eq!(page.counts().await, json!([2, 0, 2]));

    // After a day the shop has forgotten a key, so the page must not send it again.
    page.0.click("#pay").await;
    page.comes_to_say("pay-says", "for order 3").await;
    page.0
        .run("const now = Date.now; Date.now = () => now() + 864e5")
        .await;
    page.comes_to_say("pay-says", "Press it").await;
    page.0.reload().await;
    page.comes_to_say("slow-says", "for order 2").await;

    // A new database is sent nothing old.
    shop.process.stop();
    for file in shop.folder.path().read_dir().unwrap() {
        std::fs::remove_file(file.unwrap().path()).unwrap();
    }
    shop.restart().await;
    page.comes_to_say("slow-says", "It takes two seconds").await;
    assert_eq!(shop.books().await, "0 0 0 0");
}

#[tokio::test]
async fn without_idem_the_books_go_wrong_until_the_visitor_starts_again() {
    let shop = Shop::open("").await;
    let page = Page::open(&shop).await;
    let double_click = "for (const detail of [1, 2]) {
            document.getElementById('unguarded-twice').dispatchEvent(new MouseEvent('click', { detail }));
            while (document.body.ariaBusy === 'true') await new Promise((resume) => setTimeout(resume, 20));
        }";
    page.0.run(double_click).await;
    page.comes_to_say("unguarded-twice-says", "Charged 2 times")
        .await;
    page.0.click("#unguarded-failure").await;
    page.comes_to_say("unguarded-failure-says", "there is no order")
        .await;
    page.comes_to_say("balance", "$14.00 is charged with no order")
        .await;
    assert_eq!(page.counts().await, json!([3, 0, 2]));

    page.0.click("#reset").await;
    page.comes_to_say("balance", BALANCED).await;
    assert_eq!(page.text("timeline").await, "");
    page.0.click("#pay").await;
    page.settled().await;
    assert_eq!(page.counts().await, json!([1, 0, 1]));
}
