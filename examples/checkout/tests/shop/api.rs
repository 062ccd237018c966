//! The shop through its routes.

use std::process::Command;

use idem_tests::{Redis, Signal, eventually};

use crate::{MUG, Shop};

async fn charges_once_whatever_happens(store_url: &str) {
    let mut shop = Shop::open(store_url).await;
    shop.client.post("/checkout", "a").json(MUG).await.is("401");
    shop.post("/checkout", "bad")
        .json(r#"{"items":[]}"#)
        .await
        .is("422");
    shop.pay("bad")
        .header("X-Simulate", "slow, fail, fail")
        .await
        .is("400");
    shop.pay("declined")
        .header("X-Simulate", "decline")
        .await
        .is("402");
    shop.pay("declined").await.is("402 replayed");
    assert_eq!(shop.books().await, "0 0 0 0");
    shop.pay("a")
        .header("X-Simulate", "timeout")
        .await
        .is("503");
    shop.books_come_to("1 1 1 1").await;
    let receipt = shop.replay("a").await;

    shop.abandon_a_payment("terminated", "2 1 1 2").await;
    shop.process.signal(Signal::TERM);
    assert!(shop.process.succeeds().await);
    shop.restart().await;
    shop.pay("terminated").await.is("201 replayed");

    shop.abandon_a_payment("killed", "3 2 2 3").await;
    shop.restart().await;
    shop.books_come_to("3 3 3 3").await;
    shop.replay("killed").await;
    shop.pay("a").await.is("201 replayed").says(receipt.text());
    assert_eq!(shop.books().await, "3 3 3 3");

    for (order, key, verdict) in [
        (1, "t", "200"),
        (1, "t", "200 replayed"),
        (1, "u", "422"),
        (2, "t", "200"),
        (9, "t", "404"),
    ] {
        shop.post(&format!("/orders/{order}/refund"), key)
            .await
            .is(verdict);
    }
    shop.client
        .post("/orders/3/refund", "t")
        .header("Authorization", "Bearer bob")
        .await
        .is("404");
    assert_eq!(shop.books().await, "3 3 3 1");
    let listing = shop
        .client
        .request("GET", "/orders")
        .header("Authorization", "Bearer alice")
        .await
        .json();
    assert_eq!(
        [
            &listing["orders"][0]["refunded"],
            &listing["charges"][2]["refunded"]
        ],
        [true, false]
    );
    let metrics = shop.client.request("GET", "/metrics").await;
    assert!(
        metrics.text().contains(
            r#"idem_requests_total{route="/orders/{order}/refund",outcome="replayed"} 1"#
        )
    );
}

#[tokio::test]
async fn with_no_server() {
    charges_once_whatever_happens("").await;
}

#[tokio::test]
async fn on_redis() {
    charges_once_whatever_happens(&Redis::start("").await.url()).await;
}

#[tokio::test]
async fn the_books_balance_when_the_store_forgets() {
    let mut shop = Shop::open("memory:").await;
    let receipt = shop.pay("a").await.is("201");
    shop.books_come_to("1 1 1 1").await;
    shop.pay("declined")
        .header("X-Simulate", "decline")
        .await
        .is("402");
    // Until they expire, the rows of the declined payment say that it was undone.
    for (has_ttl_passed, declined) in [(false, "410 request_undone"), (true, "402")] {
        if has_ttl_passed {
            shop.sql("DELETE FROM idem_steps").await;
        }
        shop.restart().await;
        shop.pay("a").await.is("201").says(receipt.text());
        shop.pay("declined").await.is(declined);
        shop.books_come_to("1 1 1 1").await;
    }
}

#[tokio::test]
async fn a_gateway_that_charges_and_then_replays_a_500_still_sells_once() {
    let shop = Shop::open("").await;
    shop.pay("a").header("X-Simulate", "error").await.is("201");
    shop.books_come_to("1 1 1 1").await;
}

#[tokio::test]
async fn a_buyer_who_answers_the_bank_is_heard_however_the_webhook_comes() {
    let mut shop = Shop::open("").await;
    let cases = ["", ", late-webhook", ", doubled-webhook", ", lost-webhook"];
    let cases = cases.iter().flat_map(|it| [(it, true), (it, false)]);
    let mut banks = Vec::new();
    for (key, (webhook, _)) in cases.clone().enumerate() {
        let call = shop.pay(&key.to_string());
        let asked = call.header("X-Simulate", &format!("challenge{webhook}"));
        banks.push(asked.await.is("202").json()["bank"].take());
    }
    shop.restart().await;
    for (bank, (_, approves)) in banks.iter().zip(cases.clone()) {
        let choice = format!(r#"{{"approves":{approves}}}"#);
        let answer = || {
            shop.client
                .request("POST", bank.as_str().unwrap())
                .json(&choice)
        };
        answer().await.is("204");
        answer().await.is("409");
    }
    shop.books_come_to("4 4 4 4").await;
    for (key, (_, approves)) in cases.enumerate() {
        let path = format!("/checkout/{key}");
        let status = |user| {
            shop.client
                .request("GET", &path)
                .header("Authorization", user)
        };
        let is_settled = async || Some(status("Bearer alice").await).filter(|it| it.status != 202);
        let settled = eventually("it is settled", is_settled).await;
        settled.is(if approves {
            "201 replayed"
        } else {
            "402 replayed"
        });
        status("Bearer bob").await.is("404 key_unknown");
    }
    let forged = shop.client.request("POST", "/webhooks/gateway");
    forged
        .header("Stripe-Signature", "t=1,v1=00")
        .json("{}")
        .await
        .is("400");
}

#[tokio::test]
async fn a_refund_that_stopped_after_the_gateway_is_finished_under_any_key() {
    let shop = Shop::open("").await;
    shop.pay("a").await.is("201");
    shop.sql("ALTER TABLE order_lines RENAME TO hidden").await;
    shop.post("/orders/1/refund", "first").await.is("503");
    shop.sql("ALTER TABLE hidden RENAME TO order_lines").await;
    shop.post("/orders/1/refund", "second").await.is("200");
    shop.post("/orders/1/refund", "first").await.is("200");
    shop.books_come_to("1 1 1 0").await;
}

#[tokio::test]
async fn the_last_mug_is_sold_once() {
    let shop = Shop::open("").await;
    shop.sql("UPDATE products SET stock = 1").await;
    shop.abandon_a_payment("first", "1 0 0 10000").await;
    shop.pay("second").await.is("422");
    shop.books_come_to("1 1 1 10000").await;
}

#[tokio::test]
async fn the_printed_curl_line_works() {
    let shop = Shop::open("").await;
    let line = eventually("it is printed", async || {
        shop.process
            .output()
            .lines()
            .find(|line| line.starts_with("curl"))
            .map(String::from)
    })
    .await;
    for expected in ["201 Created", "idempotent-replayed: true"] {
        let output = Command::new("sh")
            .args(["-c", &format!("{line} --noproxy '*'")])
            .output()
            .unwrap();
        assert!(
            String::from_utf8_lossy(&output.stdout).contains(expected),
            "{output:?}"
        );
    }
}
