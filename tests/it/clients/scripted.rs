//! What each kind of reply means, from a server that answers as a script says.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Router,
    body::Body,
    http::{HeaderMap, Response},
    routing::get,
};
use futures_util::{StreamExt, future::join_all, stream};
use idem_runtime::client::{RequestBuilderExt, SendError};
use idem_tests::{Server, free_port};

use super::{Caller, ending, http};

#[derive(Clone, Copy)]
enum Step {
    Reply(u16, &'static [(&'static str, &'static str)], &'static str),
    /// A 503 whose `Retry-After` is a date, two to three seconds ahead.
    Dated,
    BreakOff,
    Hang,
}
use Step::{BreakOff, Dated, Hang, Reply};

const DONE: Step = Reply(201, &[], "done");
const INTERIM: Step = Reply(202, &[("idempotent-resuming", "true")], "confirm");
const SOON: &[(&str, &str)] = &[("retry-after", "0")];
const NEXT_HOUR: &[(&str, &str)] = &[("retry-after", "3600")];
const OUTSTANDING: &str = r#"{"title":"A request is outstanding for this Idempotency-Key"}"#;

/// A key, its replies in order, and how the call ends. Each reply must be asked for, and no more.
const CASES: &[(&str, &[Step], &str)] = &[
    ("plain", &[DONE], "answer 201 done"),
    ("empty", &[Reply(204, &[], "")], "answer 204 "),
    (
        "in-progress",
        &[Reply(409, SOON, r#"{"code":"in_progress"}"#), DONE],
        "answer 201 done",
    ),
    (
        "in-progress-reshaped",
        &[Reply(409, SOON, "<p>Wait"), DONE],
        "answer 201 done",
    ),
    (
        "in-progress-bare",
        &[Reply(409, &[], r#"{"code":"in_progress"}"#), DONE],
        "answer 201 done",
    ),
    (
        "in-progress-at-adyen",
        &[
            Reply(422, &[], "request already processed or in progress"),
            DONE,
        ],
        "answer 201 done",
    ),
    (
        "key-seen-after-doubt",
        &[
            Reply(504, &[], ""),
            Reply(400, &[], "IdempotencyKeyAlreadyExists"),
        ],
        "unknown 400",
    ),
    ("own-409", &[Reply(409, &[], "taken")], "answer 409 taken"),
    ("own-500", &[Reply(500, &[], "null")], "answer 500 null"),
    (
        "replayed-503",
        &[Reply(503, &[("idempotent-replayed", "true")], "final")],
        "answer 503 final",
    ),
    (
        "resuming",
        &[Reply(500, &[("idempotent-resuming", "true")], ""), DONE],
        "answer 201 done",
    ),
    ("interim", &[BreakOff, INTERIM], "answer 202 confirm"),
    (
        "interim-waited-through",
        &[INTERIM, INTERIM, DONE],
        "answer 201 done",
    ),
    (
        "own-202-waited-through",
        &[Reply(202, &[], "queued")],
        "answer 202 queued",
    ),
    (
        "closed-after-doubt",
        &[BreakOff, Reply(410, &[], r#"{"code":"key_closed"}"#)],
        r#"answer 410 {"code":"key_closed"}"#,
    ),
    (
        "proxy",
        &[
            Reply(502, &[], ""),
            Reply(503, &[], ""),
            Reply(524, &[], ""),
            DONE,
        ],
        "answer 201 done",
    ),
    (
        "500-after-doubt",
        &[BreakOff, Reply(500, &[], ""), DONE],
        "answer 201 done",
    ),
    (
        "own-402-after-doubt",
        &[BreakOff, Reply(402, &[], "no")],
        "answer 402 no",
    ),
    (
        "404-after-doubt",
        &[Reply(409, SOON, ""), Reply(404, &[], "")],
        "unknown 404",
    ),
    (
        "409-after-doubt",
        &[BreakOff, Reply(409, &[], ""), DONE],
        "answer 201 done",
    ),
    (
        "in-use-at-stripe",
        &[
            Reply(409, &[], r#"{"error":{"code":"idempotency_key_in_use"}}"#),
            DONE,
        ],
        "answer 201 done",
    ),
    (
        "in-use-by-the-draft",
        &[Reply(409, &[], OUTSTANDING), DONE],
        "answer 201 done",
    ),
    (
        "400-after-doubt",
        &[BreakOff, Reply(400, &[], "no")],
        "answer 400 no",
    ),
    (
        "405-after-doubt",
        &[BreakOff, Reply(405, &[], "")],
        "unknown 405",
    ),
    (
        "410-after-doubt",
        &[BreakOff, Reply(410, &[], "")],
        "unknown 410",
    ),
    (
        "422-after-doubt",
        &[Reply(504, &[], ""), Reply(422, &[], "no")],
        "answer 422 no",
    ),
    (
        "425-after-doubt",
        &[BreakOff, Reply(425, &[], "")],
        "unknown 425",
    ),
    (
        "422-after-a-limit",
        &[Reply(429, SOON, ""), Reply(422, &[], "no")],
        "answer 422 no",
    ),
    (
        "doubt-outlasts-a-limit",
        &[BreakOff, Reply(429, SOON, ""), Reply(403, &[], "")],
        "unknown 403",
    ),
    (
        "replayed-422-after-doubt",
        &[
            BreakOff,
            Reply(422, &[("idempotent-replayed", "true")], "no"),
        ],
        "answer 422 no",
    ),
    (
        "undone-after-doubt",
        &[BreakOff, Reply(410, &[], r#"{"code":"request_undone"}"#)],
        r#"answer 410 {"code":"request_undone"}"#,
    ),
    (
        "not-stored-after-doubt",
        &[
            BreakOff,
            Reply(410, &[], r#"{"code":"response_not_stored"}"#),
        ],
        r#"answer 410 {"code":"response_not_stored"}"#,
    ),
    (
        "reused-after-doubt",
        &[BreakOff, Reply(409, &[], r#"{"code":"key_reused"}"#)],
        r#"answer 409 {"code":"key_reused"}"#,
    ),
    (
        "unknown-beside-another-code",
        &[Reply(
            500,
            &[],
            r#"{"code":500,"error":{"code":"outcome_unknown"}}"#,
        )],
        "unknown 500",
    ),
    ("broken-body", &[BreakOff, DONE], "answer 201 done"),
    (
        "unknown",
        &[Reply(500, &[], r#"{"code":"outcome_unknown"}"#)],
        "unknown 500",
    ),
    (
        "unknown-reshaped",
        &[Reply(503, &[], r#"{"error":{"code":"outcome_unknown"}}"#)],
        "unknown 503",
    ),
    (
        "a-report",
        &[Reply(200, &[], r#"{"code":"outcome_unknown"}"#)],
        r#"answer 200 {"code":"outcome_unknown"}"#,
    ),
    ("signed-out", &[Reply(401, &[], "who?")], "answer 401 who?"),
    (
        "token-expired",
        &[BreakOff, Reply(401, &[], "")],
        "unknown 401",
    ),
    ("limited", &[Reply(429, SOON, ""), DONE], "answer 201 done"),
    (
        "limited-for-long",
        &[Reply(429, NEXT_HOUR, "later")],
        "answer 429 later",
    ),
    (
        "limited-resuming",
        &[Reply(
            429,
            &[NEXT_HOUR[0], ("idempotent-resuming", "true")],
            "",
        )],
        "unknown 429",
    ),
    (
        "limited-after-doubt",
        &[BreakOff, Reply(429, NEXT_HOUR, "")],
        "unknown 429",
    ),
    (
        "running-for-long",
        &[Reply(409, NEXT_HOUR, "")],
        "unknown 409",
    ),
    (
        "for-ever",
        &[Reply(503, &[("retry-after", "18446744073709551615")], "")],
        "unknown 503",
    ),
    (
        "nonsense",
        &[Reply(503, &[("retry-after", "soon")], ""), DONE],
        "answer 201 done",
    ),
    (
        "seconds",
        &[Reply(503, &[("retry-after", "2")], ""), DONE],
        "answer 201 done",
    ),
    ("date", &[Dated, DONE], "answer 201 done"),
    ("silent", &[Hang], "unknown"),
    (
        "silent-once",
        &[Hang, Reply(409, &[], ""), DONE],
        "answer 201 done",
    ),
];

impl Step {
    async fn play(self) -> Response<Body> {
        let response = Response::builder();
        match self {
            Reply(status, headers, body) => {
                let response = headers.iter().fold(response, |response, (name, value)| {
                    response.header(*name, *value)
                });
                response.status(status).body(body.into())
            }
            Dated => {
                let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3));
                response
                    .status(503)
                    .header("retry-after", date)
                    .body(Body::empty())
            }
            BreakOff => {
                // Yielding lets the head and the first half go out.
                let parts = stream::iter([Ok("do"), Err(std::io::Error::other("cut"))]).then(
                    async |part| {
                        tokio::task::yield_now().await;
                        part
                    },
                );
                response.status(201).body(Body::from_stream(parts))
            }
            Hang => std::future::pending().await,
        }
        .unwrap()
    }
}

/// When each key was sent.
type Arrivals = Arc<Mutex<HashMap<String, Vec<Instant>>>>;

async fn server() -> (Server, Arrivals) {
    let arrivals = Arrivals::default();
    let book = arrivals.clone();
    let answer = async move |headers: HeaderMap, body: String| {
        assert_eq!(body, "one mug");
        let key = headers["idempotency-key"].to_str().unwrap();
        let step = {
            let mut book = book.lock().unwrap();
            let times = book.entry(key.to_owned()).or_default();
            times.push(Instant::now());
            CASES.iter().find(|(name, ..)| *name == key).unwrap().1[times.len() - 1]
        };
        step.play().await
    };
    (
        Server::start(Router::new().route("/", get("a page").post(answer))).await,
        arrivals,
    )
}

async fn each_reply_means_what_the_manual_says(caller: Caller, url: &str, arrivals: &Arrivals) {
    // Giving up on a silent try takes 30 seconds, unless the request says less. A test below does.
    let cases = CASES.iter().filter(|(key, ..)| *key != "silent-once");
    let check = async |(key, steps, expected): &(&str, &[Step], &str)| {
        let ending = caller
            .post(
                url,
                key,
                (*key == "silent").then_some(Duration::from_secs(5)),
            )
            .await;
        assert_eq!(
            (&*ending, arrivals.lock().unwrap()[*key].len()),
            (*expected, steps.len()),
            "{key}"
        );
    };
    join_all(cases.map(check)).await;
    for key in ["seconds", "date"] {
        let times = &arrivals.lock().unwrap()[key];
        assert!(times[1] - times[0] >= Duration::from_secs(2), "{key}");
    }
}

#[tokio::test]
async fn with_reqwest() {
    let (server, arrivals) = server().await;
    each_reply_means_what_the_manual_says(Caller::Reqwest, &server.url("/"), &arrivals).await;
}

#[tokio::test]
async fn with_fetch_in_chromium() {
    let (server, arrivals) = server().await;
    let caller = Caller::in_browser(&server.url("/")).await;
    let Caller::Fetch(browser) = &caller else {
        unreachable!()
    };
    let stream = "return client.sendIdempotent('/', 'plain', { body: new ReadableStream(), duplex: 'half' }).catch(String)";
    assert_eq!(
        browser.run(stream).await,
        "TypeError: a stream cannot be sent twice"
    );
    each_reply_means_what_the_manual_says(caller, &server.url("/"), &arrivals).await;
}

#[tokio::test]
async fn a_requests_own_timeout_is_for_one_try_and_the_answer_keeps_its_url() {
    let (server, _) = server().await;
    let request = http()
        .post(server.url("/"))
        .body("one mug")
        .timeout(Duration::from_secs(3));
    let request = request
        .header("Idempotency-Key", "replaced")
        .idempotent("silent-once");
    let response = request.deadline(Duration::MAX).send().await.unwrap();
    assert_eq!(
        (response.status().as_u16(), response.url().as_str()),
        (201, &*server.url("/"))
    );
}

#[tokio::test]
async fn what_cannot_be_sent_says_why_and_reaches_no_server() {
    let (server, arrivals) = server().await;
    let post = || http().post(server.url("/")).body("one mug");
    let stream = reqwest::Body::wrap_stream(stream::iter([Ok::<_, std::io::Error>("one mug")]));
    for (request, reason) in [
        (
            post().body(stream).idempotent("plain"),
            "cannot be sent twice",
        ),
        (post().idempotent(""), "key is blank"),
        (post().idempotent("a\nb"), "not printable"),
        (
            post().header("a b", "c").idempotent("plain"),
            "builder error",
        ),
        (
            http().post("ftp://127.0.0.1/").idempotent("plain"),
            "builder error",
        ),
    ] {
        let error = request.send().await.unwrap_err();
        assert!(
            matches!(error, SendError::NotSent { .. }) && error.to_string().contains(reason),
            "{error}"
        );
    }
    assert!(arrivals.lock().unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_deadline_of_zero_ends_the_call() {
    let (server, _) = server().await;
    let request = http()
        .post(server.url("/"))
        .body("one mug")
        .idempotent("silent");
    assert_eq!(
        ending(request.deadline(Duration::ZERO).send().await).await,
        "unknown"
    );
}

#[tokio::test]
async fn a_server_that_never_listens_was_sent_nothing() {
    let request = http()
        .post(format!("http://127.0.0.1:{}/", free_port()))
        .idempotent("plain");
    let Err(SendError::NotSent { source, .. }) =
        request.deadline(Duration::from_secs(3)).send().await
    else {
        panic!("it was sent");
    };
    assert!(
        source
            .downcast_ref::<reqwest::Error>()
            .unwrap()
            .is_connect()
    );
}
