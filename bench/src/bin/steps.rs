//! How the cost of a request grows with its steps, as ten times the steps against one time.

use std::{
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::Path,
    http::{Request, StatusCode},
    routing::post,
};
use clap::{Parser, ValueEnum};
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use idem_bench::spread;
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Postgres, Proxy, Redis, connect};
use peak_alloc::PeakAlloc;
use rustix::time::{ClockId, clock_gettime};
use tower::ServiceExt;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const GROWTH: usize = 10;
const PARALLEL_RESULT_BYTES: usize = 2000;

static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
/// The bodies of steps that have run, by which each request is checked.
static STEPS_RUN: AtomicUsize = AtomicUsize::new(0);

#[derive(Parser)]
struct Args {
    #[arg(long, value_delimiter = ',', default_value = "memory,redis,postgres")]
    stores: Vec<Store>,
    #[arg(long, default_value_t = 7)]
    repeats: usize,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Store {
    Memory,
    Redis,
    Postgres,
}

struct Case {
    title: &'static str,
    route: &'static str,
    fewer_steps: usize,
    status: StatusCode,
    /// It is 2 where each step's undo runs a step too.
    runs_for_each_step: usize,
}

const CASES: [Case; 3] = [
    Case {
        title: "Parallel, 2 kB each",
        route: "parallel",
        fewer_steps: 25,
        status: StatusCode::CREATED,
        runs_for_each_step: 1,
    },
    Case {
        title: "In a row, with undos",
        route: "in-a-row/201",
        fewer_steps: 50,
        status: StatusCode::CREATED,
        runs_for_each_step: 1,
    },
    Case {
        title: "In a row, and undone",
        route: "in-a-row/402",
        fewer_steps: 50,
        status: StatusCode::PAYMENT_REQUIRED,
        runs_for_each_step: 2,
    },
];

async fn step(attempt: &Attempt, name: &str, result_bytes: usize) -> Result<(), StatusCode> {
    let body = async {
        // A real step waits for something, and so lets those beside it start.
        tokio::task::yield_now().await;
        STEPS_RUN.fetch_add(1, Relaxed);
        Ok("x".repeat(result_bytes))
    };
    attempt.step(name, body).await.map(drop)
}

#[idempotent(scope = global, on_crash = rerun, lease = "10m")]
async fn parallel(attempt: Attempt, Path(steps): Path<usize>) -> Result<StatusCode, StatusCode> {
    let fetch = async |number| {
        step(
            &attempt,
            &format!("fetch {number:04}"),
            PARALLEL_RESULT_BYTES,
        )
        .await
    };
    // `try_join_all` polls up to 30 futures in another way than more, which would skew the ratio.
    (0..steps)
        .map(fetch)
        .collect::<FuturesUnordered<_>>()
        .try_collect::<()>()
        .await?;
    Ok(StatusCode::CREATED)
}

#[idempotent(scope = global, on_crash = resume, lease = "10m")]
async fn in_a_row(
    attempt: Attempt,
    Path((status, steps)): Path<(u16, usize)>,
) -> Result<StatusCode, StatusCode> {
    for number in 0..steps {
        step(&attempt, &format!("reserve {number:04}"), 8).await?;
        attempt.undo(&format!("put back {number:04}"), async move |attempt| {
            step(&attempt, &format!("release {number:04}"), 8).await
        })?;
    }
    Ok(status.try_into().unwrap())
}

async fn start(url: &str) -> (Idempotency, Router) {
    let idem = Idempotency::builder(connect(url).await)
        .store_deadline(Duration::from_secs(60))
        .build();
    idem.resume("in a row", in_a_row, ());
    let app = Router::new()
        .route("/parallel/{steps}", post(parallel))
        .route("/in-a-row/{status}/{steps}", post(in_a_row))
        .layer(idem.layer());
    (idem, app)
}

async fn send(app: &Router, case: &Case, steps: usize) {
    let request = Request::post(format!("/{}/{steps}", case.route))
        .header("idempotency-key", NEXT_KEY.fetch_add(1, Relaxed));
    let response = app
        .clone()
        .oneshot(request.body(Body::empty()).unwrap())
        .await
        .unwrap();
    assert_eq!(response.status(), case.status);
    axum::body::to_bytes(response.into_body(), usize::MAX)
        .await
        .unwrap();
    assert_eq!(STEPS_RUN.swap(0, Relaxed), steps * case.runs_for_each_step);
}

fn cpu_millis() -> f64 {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))
        .unwrap()
        .as_secs_f64()
        * 1e3
}

/// One figure of each repeat, with the fewer steps and with the more.
#[derive(Default)]
struct Pairs(Vec<[f64; 2]>);

impl Pairs {
    /// The two medians, and the ratio within a repeat.
    fn cells(&self, digits: usize) -> String {
        if self.0.is_empty() {
            return "|".into();
        }
        let [fewer, more] = [0, 1].map(|side| {
            let mut values: Vec<_> = self.0.iter().map(|pair| pair[side]).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        });
        let ratios = self.0.iter().map(|[fewer, more]| more / fewer);
        format!(
            "{fewer:.digits$} and {more:.digits$} | {}",
            spread(ratios, 1)
        )
    }
}

/// The CPU's milliseconds and the peak heap's kB. No proxy is in the way, since it would add to
/// both.
async fn cpu_and_heap(url: &str, case: &Case, repeats: usize) -> (Pairs, Pairs) {
    let (idem, app) = start(url).await;
    let cost = async |steps| {
        HEAP.reset_peak_usage();
        let heap_before = HEAP.current_usage();
        let cpu_before = cpu_millis();
        send(&app, case, steps).await;
        (
            cpu_millis() - cpu_before,
            HEAP.peak_usage().saturating_sub(heap_before) as f64 / 1e3,
        )
    };
    // The first request opens connections and prepares statements.
    cost(case.fewer_steps).await;
    let mut cpu = Pairs::default();
    let mut heap = Pairs::default();
    for _ in 0..repeats {
        let (fewer_cpu, fewer_heap) = cost(case.fewer_steps).await;
        let (more_cpu, more_heap) = cost(case.fewer_steps * GROWTH).await;
        cpu.0.push([fewer_cpu, more_cpu]);
        heap.0.push([fewer_heap, more_heap]);
    }
    idem.shutdown().await;
    (cpu, heap)
}

async fn kilobytes_sent(proxy: &Proxy, proxy_url: &str, case: &Case, repeats: usize) -> Pairs {
    let (idem, app) = start(proxy_url).await;
    let cost = async |steps| {
        let before = proxy.bytes();
        send(&app, case, steps).await;
        (proxy.bytes() - before) as f64 / 1e3
    };
    // The first request opens connections and prepares statements.
    cost(case.fewer_steps).await;
    let mut sent = Pairs::default();
    for _ in 0..repeats {
        sent.0.push([
            cost(case.fewer_steps).await,
            cost(case.fewer_steps * GROWTH).await,
        ]);
    }
    idem.shutdown().await;
    sent
}

async fn print_rows(store: Store, url: &str, proxied: Option<(Proxy, String)>, repeats: usize) {
    for case in &CASES {
        let (cpu, heap) = cpu_and_heap(url, case, repeats).await;
        let sent = match &proxied {
            Some((proxy, proxy_url)) => kilobytes_sent(proxy, proxy_url, case, repeats).await,
            None => Pairs::default(),
        };
        println!(
            "| {store:?} | {} | {} and {} | {} | {} | {} |",
            case.title,
            case.fewer_steps,
            case.fewer_steps * GROWTH,
            cpu.cells(2),
            heap.cells(0),
            sent.cells(0)
        );
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Args { stores, repeats } = Args::parse();
    println!(
        "| Store | Case | Steps | CPU, ms | Ratio | Peak heap, kB | Ratio | Sent, kB | Ratio |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for store in stores {
        match store {
            Store::Memory => print_rows(store, "memory:", None, repeats).await,
            Store::Redis => {
                let redis = Redis::start("").await;
                let proxy = Proxy::to(redis.port).await;
                let proxy_url = format!("redis://127.0.0.1:{}", proxy.port);
                print_rows(store, &redis.url(), Some((proxy, proxy_url)), repeats).await;
            }
            Store::Postgres => {
                let postgres = Postgres::start(&[]).await;
                print_rows(
                    store,
                    &postgres.url(),
                    Some(postgres.proxied().await),
                    repeats,
                )
                .await;
            }
        }
    }
}
