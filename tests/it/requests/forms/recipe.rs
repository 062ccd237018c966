use axum::{
    Form, Router,
    extract::State,
    http::StatusCode,
    response::{Html, IntoResponse, Redirect, Response},
    routing::get,
};
use idem_runtime::{Code, Idempotency, Outcome, idempotent, store::Store};

#[derive(serde::Deserialize)]
struct SignUp {
    key: uuid::Uuid,
    email: String,
    password: String,
}

fn form(key: uuid::Uuid, note: &'static str) -> Html<String> {
    Html(format!(
        r#"<form method="post">{note}<input type="hidden" name="key" value="{key}">
        <input name="email"> <input name="password" type="password"> <button>Sign up</button></form>"#
    ))
}

#[idempotent(scope = global, namespace = "sign-up", key = new.key, fingerprint = new.email, wait = "30s", ttl = "1h")]
async fn sign_up(State(accounts): State<Accounts>, Form(new): Form<SignUp>) -> Response {
    if !new.email.contains('@') {
        let page = form(new.key, "That is not an address.");
        return (StatusCode::UNPROCESSABLE_ENTITY, Outcome::Forget, page).into_response();
    }
    accounts.create(&new.email, &new.password).await;
    Redirect::to("/sign-in").into_response()
}

fn routes(store: impl Store) -> Router<Accounts> {
    let idem = Idempotency::builder(store).render_rejection(|rejection| {
        let text = match rejection.code() {
            Code::KeyReused => "This form has been sent already. Reload it to send another.",
            code if code.is_transient() => "We are busy. Go back, and send the form again.",
            _ => "Something went wrong. Please write to us.",
        };
        (rejection.status(), Html(format!("<p>{text}</p>")))
    });
    let blank = async || ([("cache-control", "private, no-cache")], form(uuid::Uuid::new_v4(), ""));
    Router::new().route("/sign-up", get(blank).post(sign_up)).layer(idem.build().layer())
}
