//! The manual's recipe for HTML forms, in Chromium, and `Outcome::Forget`.

use axum::{
    extract::{Path, Request},
    middleware::map_request_with_state,
    routing::post,
};
use idem_runtime::{Attempt, admin::State as Standing, store::MemoryStore};
use idem_tests::{Backend, Browser, Probe, Server, on_stores, until};

use crate::support::{
    script::{
        End::{SaysForget, SaysRetryable, SaysUnknown},
        Play::{self, NoStep, SavedStep},
        Script, Till, scripted,
    },
    serve_routes, state,
};

include!("recipe.rs");

on_stores!(all: forget_frees_the_key_unless_something_may_have_happened);

#[derive(Clone)]
struct Accounts(Probe);

impl Accounts {
    async fn create(&self, _email: &str, _password: &str) {
        self.0.run().await;
    }
}

#[test]
fn the_manual_has_this_recipe() {
    assert!(include_str!("../../../../docs/guides/forms.md").contains(include_str!("recipe.rs")));
}

#[tokio::test]
async fn in_chromium_a_corrected_form_and_a_double_click_make_one_account() {
    let (probe, posts) = (Probe::holding(), Probe::default());
    let started = probe.clone();
    let count = async |State(posts): State<Probe>, request: Request| {
        if request.method() == "POST" {
            posts.run().await;
        }
        request
    };
    let app = routes(MemoryStore::new())
        .route("/sign-in", get("Now sign in."))
        .route("/runs", get(async move || started.runs().to_string()))
        .layer(map_request_with_state(posts.clone(), count));
    let server = Server::start(app.with_state(Accounts(probe.clone()))).await;
    let browser = Browser::open(&server.url("/sign-up")).await;
    let shows = async |text: &str| {
        let shown = async || {
            browser
                .run("return document.body.innerText")
                .await
                .as_str()
                .unwrap()
                .contains(text)
        };
        until(text, shown).await;
    };
    let key = async || browser.run("return document.forms[0].key.value").await;

    let first_key = key().await;
    browser.run("document.forms[0].email.value = 'alice'").await;
    browser.click("button").await;
    shows("That is not an address.").await;
    assert_eq!(key().await, first_key);

    // The browser abandons the first request when it sends the second, which must wait for the
    // replay.
    let double_click = "const button = document.querySelector('button'); document.forms[0].email.value = 'alice@example.com';
        const again = async () => await (await fetch('/runs')).json() ? button.click() : again();
        again(); button.click();";
    let let_go = async {
        posts.started(3).await;
        probe.release_all();
    };
    tokio::join!(browser.run(double_click), let_go);
    shows("Now sign in.").await;
    assert_eq!((posts.runs(), probe.runs()), (3, 1));

    let send = |email: &str| {
        let body = format!(
            "key={}&email={email}&password=another",
            first_key.as_str().unwrap()
        );
        server
            .request("POST", "/sign-up")
            .body("application/x-www-form-urlencoded", body)
    };
    assert_eq!(
        send("alice@example.com").await.is("303 replayed").headers["location"],
        "/sign-in"
    );
    assert!(
        send("bob@example.com")
            .await
            .is("400")
            .text()
            .starts_with("<p>This form has been sent already.")
    );
}

#[idempotent(scope = global, cache = "2xx, 422", on_crash = rerun)]
async fn validate(
    attempt: Attempt,
    Path(script): Path<Script>,
    _body: String,
) -> Result<Response, StatusCode> {
    Till::default().act(&attempt, &script).await
}

async fn forget_frees_the_key_unless_something_may_have_happened(backend: Backend) {
    let idem = backend.idem();
    let server = serve_routes(
        Router::new().route("/validate/{script}", post(validate)),
        &idem,
        &Probe::default(),
    )
    .await;
    let failing = scripted("/validate", &[NoStep(SaysForget(422))]);
    for body in ["1", "2", "2"] {
        server
            .post(&failing, "k")
            .json(body)
            .await
            .is("422")
            .says("attempt 1, resumed false");
        assert_eq!(state(&idem, "k").await, None);
    }
    let scripts: [&[Play]; 4] = [
        &[SavedStep(SaysForget(422))],
        &[NoStep(SaysRetryable(422)), NoStep(SaysForget(422))],
        &[NoStep(SaysUnknown(422)), NoStep(SaysForget(422))],
        &[SavedStep(SaysRetryable(422)), NoStep(SaysForget(422))],
    ];
    for script in scripts {
        let path = scripted("/validate", script);
        let send = |body| server.post(&path, &path).json(body);
        for _ in script {
            send("1").await.is("422");
        }
        assert_eq!(
            state(&idem, &path).await,
            Some(Standing::Failed),
            "{script:?}"
        );
        send("2").await.is("400 key_reused");
    }
}
