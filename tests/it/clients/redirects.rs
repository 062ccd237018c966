//! Whoever redirects a request may have run it, and what lies at the other end may be any page.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, RawQuery, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Redirect},
    routing::{any, get, post},
};
use futures_util::future::join_all;
use idem_runtime::{
    Idempotency,
    client::{RequestBuilderExt, SendError},
    idempotent,
};
use idem_tests::{Probe, Server, free_port};
use reqwest::redirect::Policy;

use super::{Caller, browser_with_client, ending, http};

const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
/// For a call that cannot end sooner.
const SHORT: Duration = Duration::from_secs(2);

#[idempotent(scope = global)]
async fn pay(State(charges): State<Probe>, body: String) -> (StatusCode, String) {
    charges.run().await;
    (StatusCode::CREATED, body)
}

#[idempotent(scope = global)]
async fn pay_and_redirect(State(charges): State<Probe>) -> Redirect {
    charges.run().await;
    Redirect::to("/sign-in")
}

/// `/303?address` redirects to that address.
async fn redirect(Path(status): Path<u16>, RawQuery(address): RawQuery) -> impl IntoResponse {
    let status = StatusCode::from_u16(status).unwrap();
    (status, [("location", address.unwrap())])
}

/// Times out once, as a proxy does, and then asks for a sign-in.
async fn expire(State(tries): State<Probe>) -> impl IntoResponse {
    tries.run().await;
    if tries.runs() == 1 {
        return StatusCode::GATEWAY_TIMEOUT.into_response();
    }
    Redirect::to("/sign-in").into_response()
}

async fn server() -> (Server, Probe) {
    let probe = Probe::default();
    let routes = Router::new()
        .route("/", get("a page"))
        .route("/sign-in", any("Sign in"))
        .route("/pay", post(pay).put(pay))
        .route("/pay-and-redirect", post(pay_and_redirect))
        .route("/expire", post(expire))
        .route("/loop", any(async || Redirect::temporary("/loop")))
        .route("/{status}", any(redirect))
        .layer(Idempotency::memory().layer());
    (Server::start(routes.with_state(probe.clone())).await, probe)
}

fn nowhere() -> String {
    format!("http://127.0.0.1:{}/", free_port())
}

async fn only_a_replay_is_believed(caller: &Caller, server: &Server, charges: &Probe) {
    let mut cases = vec![("/307?/303?/sign-in".to_owned(), "unknown 200")];
    for status in REDIRECTS {
        // The first three turn the POST into a GET, which the endpoint does not take.
        let moved = match status {
            307 | 308 => "answer 201 one mug",
            _ => "unknown 405",
        };
        cases.push((format!("/{status}?/pay"), moved));
        cases.push((format!("/{status}?/sign-in"), "unknown 200"));
        cases.push((format!("/{status}?{}", nowhere()), "unknown"));
    }
    cases.push(("/loop".into(), "unknown"));
    cases.push(("/pay-and-redirect".into(), "unknown 200"));
    cases.push(("/pay?#a-fragment".into(), "answer 201 one mug"));
    let check = async |(path, expected): &(String, &str)| {
        let deadline = (*expected == "unknown").then_some(SHORT);
        let ending = caller.post(&server.url(path), path, deadline).await;
        assert_eq!(ending, *expected, "{path}");
    };
    join_all(cases.iter().map(check)).await;
    assert_eq!(charges.runs(), 4);
}

#[tokio::test]
async fn with_reqwest() {
    let (server, charges) = server().await;
    only_a_replay_is_believed(&Caller::Reqwest, &server, &charges).await;
}

#[tokio::test]
async fn a_put_keeps_its_body_through_a_301_or_a_302() {
    let (server, charges) = server().await;
    for status in ["301", "302"] {
        let request = http().put(server.url(&format!("/{status}?/pay")));
        let sent = request.body("one mug").idempotent(status).send().await;
        assert_eq!(ending(sent).await, "answer 201 one mug");
    }
    assert_eq!(charges.runs(), 2);
}

#[tokio::test]
async fn with_fetch_in_chromium() {
    let (server, charges) = server().await;
    let caller = Caller::in_browser(&server.url("/")).await;
    only_a_replay_is_believed(&caller, &server, &charges).await;
}

#[tokio::test]
async fn a_redirect_that_cannot_be_followed_was_sent_with_any_body_and_either_protocol() {
    let (server, _) = server().await;
    let http2 = reqwest::Client::builder()
        .no_proxy()
        .http2_prior_knowledge();
    let mut requests = Vec::new();
    for client in [http(), http2.build().unwrap()] {
        for status in REDIRECTS {
            for address in [nowhere(), "ftp://127.0.0.1/".into()] {
                let url = server.url(&format!("/{status}?{address}"));
                requests.extend([client.post(&url), client.post(&url).body("one mug")]);
            }
        }
    }
    let check = async |request: reqwest::RequestBuilder| {
        let case = format!("{request:?}");
        let sent = request.idempotent("k").deadline(SHORT).send().await;
        assert_eq!(ending(sent).await, "unknown", "{case}");
    };
    join_all(requests.into_iter().map(check)).await;
}

#[tokio::test]
async fn a_redirect_that_is_not_followed_is_the_answer_unless_an_earlier_try_may_have_run() {
    let (server, _) = server().await;
    let client = reqwest::Client::builder()
        .no_proxy()
        .redirect(Policy::none());
    let client = client.build().unwrap();
    for (path, expected) in [
        ("/expire", "unknown 303"),
        ("/pay-and-redirect", "answer 303 "),
        ("/307?/pay", "answer 307 "),
    ] {
        let request = client.post(server.url(path)).body("one mug");
        let ending = ending(request.idempotent(path).send().await).await;
        assert_eq!(ending, expected, "{path}");
    }
}

#[tokio::test]
async fn the_same_goes_for_an_opaque_redirect_in_chromium() {
    let (server, _) = server().await;
    let browser = browser_with_client(&server.url("/")).await;
    for (path, expected) in [
        ("/expire", "unknown opaqueredirect"),
        ("/pay-and-redirect", "answer opaqueredirect"),
    ] {
        let call = format!(
            "return client.sendIdempotent('{path}', 'k', {{ redirect: 'manual' }})
                .then((reply) => `answer ${{reply.type}}`, (error) => `unknown ${{error.cause.type}}`)"
        );
        assert_eq!(browser.run(&call).await, expected);
    }
}

#[tokio::test]
async fn a_clients_own_policy_is_obeyed_and_another_host_gets_no_credentials() {
    let (server, charges) = server().await;
    let refusing = reqwest::Client::builder()
        .no_proxy()
        .redirect(Policy::custom(|redirect| redirect.error("not allowed")));
    let request = refusing.build().unwrap().post(server.url("/307?/pay"));
    let sent = request.body("one mug").idempotent("k").send().await;
    let Err(SendError::Unknown { source, .. }) = sent else {
        panic!("{sent:?}");
    };
    let error = source.downcast_ref::<reqwest::Error>().unwrap();
    assert_eq!((error.is_redirect(), charges.runs()), (true, 0));

    let echo = async |headers: HeaderMap| {
        let seen = ["authorization", "content-length"].map(|name| headers.get(name));
        ([("idempotent-replayed", "true")], format!("{seen:?}"))
    };
    let other = Server::start(Router::new().route("/", post(echo))).await;
    for (url, seen) in [
        (other.url("/"), r#"[Some("Bearer alice"), Some("7")]"#),
        (
            server.url(&format!("/307?{}", other.url("/"))),
            r#"[None, Some("7")]"#,
        ),
    ] {
        let request = http().post(url).header("authorization", "Bearer alice");
        let request = request.body("one mug");
        let ending = ending(request.idempotent("k").send().await).await;
        assert_eq!(ending, format!("answer 200 {seen}"));
    }
}
