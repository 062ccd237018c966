use idem_runtime::idempotent;

#[idempotent(scope = global, cache = "2xx, 4o2")]
async fn pay_a() {}

#[idempotent(scope = global, cache = 200)]
async fn pay_b() {}

#[idempotent(scope = global, max_response = "1 meg")]
async fn pay_c() {}

#[idempotent(scope = global, header = "webhook id")]
async fn pay_d() {}

#[idempotent(scope = global, on_crash = retry)]
async fn pay_e() {}

#[idempotent(scope = global, namespace = "")]
async fn pay_f() {}

#[idempotent(scope = global, optional = true)]
async fn pay_g() {}

#[idempotent(scope = global, ttl)]
async fn pay_h() {}

#[idempotent(scope = global, cache = "402")]
async fn pay_i() {}

#[idempotent(scope = global, key = "X-Request-Id")]
async fn pay_j() {}

#[idempotent(scope = global, ignore_query = "retryCount, ")]
async fn pay_k() {}

#[idempotent(scope = global, ignore_query = "?retryCount=1")]
async fn pay_l() {}

#[idempotent(scope = global, ignore_query = retryCount)]
async fn pay_m() {}

#[idempotent(scope = global, retry = "2xx, 5xx")]
async fn pay_again() {}

fn main() {
    let _: axum::routing::MethodRouter = axum::routing::post(pay_a);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_b);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_c);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_d);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_e);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_f);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_g);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_h);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_i);
    let _: axum::routing::MethodRouter = axum::routing::post(pay_j);
}
