//! What only a browser has: `fetch`'s options, and what `pay.js` makes of a reply.

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::Redirect,
    routing::{any, get, post},
};
use idem_tests::{Browser, Probe, Server};
use serde_json::json;

use super::{SEND_JS, browser_with_client};

const PAY_JS: &str = include_str!("../../../examples/checkout/page/pay.js");

/// `/referrer` answers with that header, and `/limited` and `/slow` count their requests.
async fn page() -> (Server, Browser, Probe) {
    let probe = Probe::default();
    let referrer = async |headers: HeaderMap| format!("{:?}", headers.get("referer"));
    let limited = async |State(probe): State<Probe>| {
        probe.run().await;
        (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "80")])
    };
    let slow = async |State(probe): State<Probe>| {
        probe.run().await;
        std::future::pending::<()>().await;
    };
    let routes = Router::new()
        .route("/", get("a page"))
        .route("/referrer", post(referrer))
        .route("/limited", post(limited))
        .route("/slow", post(slow));
    let server = Server::start(routes.with_state(probe.clone())).await;
    let browser = browser_with_client(&server.url("/?secret")).await;
    (server, browser, probe)
}

#[tokio::test]
async fn a_chromium_without_the_newer_signals_sends_the_referrer_that_was_asked_for() {
    let (server, browser, _) = page().await;
    browser
        .run("delete AbortSignal.any; delete AbortSignal.timeout")
        .await;
    for (options, referrer) in [
        ("{}", Some("/?secret")),
        ("{ referrerPolicy: 'no-referrer' }", None),
        ("{ referrerPolicy: 'origin' }", Some("/")),
        ("{ referrer: '/cart' }", Some("/cart")),
        ("{ referrer: '' }", None),
    ] {
        let call =
            format!("return (await client.sendIdempotent('/referrer', 'k', {options})).text()");
        let expected = format!("{:?}", referrer.map(|path| server.url(path)));
        assert_eq!(browser.run(&call).await, expected, "{options}");
    }
}

#[tokio::test]
async fn in_chromium_only_what_was_sent_may_have_happened() {
    let (_server, browser, requests) = page().await;
    for (options, error) in [
        ("{ signal: AbortSignal.abort() }", "AbortError"),
        ("{ mode: 'no-cors' }", "TypeError"),
        ("{ deadline: NaN }", "TypeError"),
    ] {
        let call = format!(
            "return client.sendIdempotent('/limited', 'k', {options}).catch((error) => error.name)"
        );
        assert_eq!(browser.run(&call).await, error, "{options}");
    }
    assert_eq!(requests.runs(), 0);

    // The abort comes once the reply is there, and so ends the pause of 80 seconds.
    let in_a_pause = "const controller = new AbortController();
        const send = async (...request) => {
            const reply = new Response(null, await fetch(...request));
            setTimeout(() => controller.abort());
            return reply;
        };
        return (await client.sendIdempotent('/limited', 'k', { signal: controller.signal }, send)).status";
    assert_eq!(browser.run(in_a_pause).await, 429);
    assert_eq!(requests.runs(), 1);

    let in_a_try = "window.controller = new AbortController();
        window.isUnknown = client.sendIdempotent('/slow', 'k', { signal: controller.signal })
            .catch((error) => error instanceof client.OutcomeUnknown)";
    browser.run(in_a_try).await;
    requests.started(2).await;
    let abort = "controller.abort(); return isUnknown";
    assert_eq!(browser.run(abort).await, true);
}

#[tokio::test]
async fn in_chromium_a_purchase_is_settled_only_by_the_shops_own_word() {
    let script = |text| get(([("content-type", "text/javascript")], text));
    let refuse_after_a_timeout = async |State(tries): State<Probe>| {
        tries.run().await;
        match tries.runs() {
            1 => (StatusCode::GATEWAY_TIMEOUT, ""),
            _ => (
                StatusCode::UNPROCESSABLE_ENTITY,
                r#"{"code":"unwritable","detail":"refunded"}"#,
            ),
        }
    };
    let routes = Router::new()
        .route("/", get("a page"))
        .route("/pay.js", script(PAY_JS))
        .route("/send.js", script(SEND_JS))
        .route("/sign-in", any("<p>Sign in"))
        .route("/signed-out", post(Redirect::to("/sign-in")))
        .route("/null", post("null"))
        .route("/order", post((StatusCode::CREATED, r#"{"id":1}"#)))
        .route("/refused", post(refuse_after_a_timeout));
    let server = Server::start(routes.with_state(Probe::default())).await;
    let browser = Browser::open(&server.url("/")).await;
    let states = "const { begin, pay, stateOf } = await import('/pay.js');
        return Promise.all(['/signed-out', '/sign-in', '/null', '/order', '/refused'].map(async (path) => {
            const purchase = begin({ path, body: 'one mug' });
            await pay(purchase);
            return stateOf(purchase);
        }))";
    assert_eq!(
        browser.run(states).await,
        json!(["unknown", "unknown", "unknown", "paid", "unpaid"])
    );
}
