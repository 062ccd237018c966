//! What does not fit an item.

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use futures_util::{future::join_all, stream};
use idem_runtime::{
    Attempt, AttemptError, Code, Global, OnCrash, OnceError, admin::State as Standing, idempotent,
    store::Store,
};
use idem_tests::{Backend, Kind, Logs, Probe};

use crate::{
    support::report,
    support::{
        id,
        script::{End::SaysUnknown, first_run},
        serve, serve_routes, state,
    },
};

#[idempotent(scope = global)]
async fn whole(State(probe): State<Probe>, Path(size): Path<usize>) -> Vec<u8> {
    probe.run().await;
    vec![b'x'; size]
}

#[idempotent(scope = global)]
async fn streamed(State(probe): State<Probe>, Path(size): Path<usize>) -> Body {
    probe.run().await;
    Body::from_stream(stream::iter(
        [1, size - 1].map(|part| Ok::<_, String>(vec![b'x'; part])),
    ))
}

#[tokio::test]
async fn a_response_of_any_size_is_sent_whole_and_then_replayed_or_not_stored() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::DynamoDb).await);
    let routes = Router::new()
        .route("/whole/{size}", post(whole))
        .route("/streamed/{size}", post(streamed));
    let edge = (0..12).map(|step| (400 << 10) - 40 * step);
    let sizes: Vec<_> = [600_000, 400_000].into_iter().chain(edge).collect();
    for (name, idem) in [
        ("plain", backend.idem()),
        ("sealed", backend.builder().encrypt_with([7; 32]).build()),
    ] {
        let probe = Probe::default();
        let server = serve_routes(routes.clone(), &idem, &probe).await;
        for (route, size) in sizes
            .iter()
            .map(|size| ("whole", *size))
            .chain([("streamed", 600_000)])
        {
            let (path, key) = (format!("/{route}/{size}"), format!("{name} {route} {size}"));
            assert_eq!(server.post(&path, &key).await.is("200").body.len(), size);
            let retry = server.retry(&path, &key).await;
            if size <= 409_200 {
                assert_eq!(retry.is("200 replayed").body.len(), size);
            } else if size >= 409_320 || retry.status != 200 {
                retry.is("410 response_not_stored");
            }
        }
        assert_eq!(probe.runs(), sizes.len() + 1);
    }
    logs.assert_has("a response is more than the store's record holds");
    assert_eq!(logs.count("WARN", &["could not store"]), 0);
}

#[tokio::test]
async fn the_largest_record_fits_and_a_larger_one_is_refused_with_its_size() {
    let backend = Backend::start(Kind::DynamoDb).await;
    let (idem, store) = (backend.idem(), &backend.store);
    let largest = idem_runtime::store::Record::from_bytes(&vec![1; store.max_record()]);
    store
        .insert(
            id(&idem, "largest"),
            &largest,
            std::time::Duration::from_hours(200 * 365 * 24),
        )
        .await
        .unwrap();

    serve(&idem, &Probe::default())
        .await
        .post(&first_run("/pay", SaysUnknown(504)), "k")
        .await
        .is("504");
    let error = idem
        .admin()
        .resolve(id(&idem, "k"), vec![0; 600_000])
        .await
        .unwrap_err()
        .to_string();
    assert!(error.contains("does not fit a DynamoDB item"), "{error}");
    assert_eq!(state(&idem, "k").await, Some(Standing::Unknown));

    let job = || {
        idem.once(Global, "job", &(), async |_| {
            Ok::<_, ()>("x".repeat(600_000))
        })
    };
    assert_eq!(job().await.unwrap().len(), 600_000);
    assert!(
        matches!(job().await, Err(OnceError::Rejected(again)) if again.code() == Code::ResponseNotStored)
    );
}

#[tokio::test]
async fn a_step_that_does_not_fit_is_named_and_never_runs_again() {
    let backend = Backend::start(Kind::DynamoDb).await;
    let idem = backend.builder().encrypt_with([7; 32]).build();
    // One that is too large by itself, many at once, and one whose very name is.
    for (key, steps, size, name_len) in [
        ("one", 1, 600_000, 1),
        ("many", 40, 30_000, 200),
        ("name", 1, 1, 500_000),
    ] {
        let probe = Probe::default();
        let mut runs = Vec::new();
        for _ in 0..2 {
            let counter = probe.clone();
            let job = idem.once(Global, key, &(), async move |attempt| {
                let step = async |number: usize| {
                    let result = async {
                        tokio::task::yield_now().await;
                        counter.run().await;
                        Ok::<_, AttemptError>("x".repeat(size))
                    };
                    attempt
                        .step(&format!("{}{number}", "n".repeat(name_len)), result)
                        .await
                        .map(drop)
                };
                join_all((0..steps).map(step))
                    .await
                    .into_iter()
                    .collect::<Result<(), _>>()
            });
            let ended = job.on_crash(OnCrash::Rerun).await;
            let Err(OnceError::Failed(error @ AttemptError::StepTooLarge { .. })) = ended else {
                panic!("{key}")
            };
            assert!(
                error
                    .to_string()
                    .contains("does not fit the store's record")
            );
            assert_eq!(state(&idem, key).await, Some(Standing::Failed));
            runs.push(probe.runs());
        }
        assert_eq!(runs, [if key == "name" { 0 } else { steps }; 2], "{key}");
    }
    // These bytes are stored, so they may never change.
    assert_eq!(
        report(&idem, "one").await.attempt.unwrap().steps[0].result,
        "too large"
    );
}

/// It saves a step, and then refuses its first attempt.
#[idempotent(scope = global, on_crash = resume, fingerprint = 1)]
async fn upload(
    attempt: Attempt,
    Path(step): Path<usize>,
    body: Bytes,
) -> Result<String, StatusCode> {
    attempt
        .step("document", async { Ok::<_, StatusCode>("x".repeat(step)) })
        .await?;
    if attempt.number() == 1 {
        Err(StatusCode::PAYMENT_REQUIRED)
    } else {
        Ok(body.len().to_string())
    }
}

#[tokio::test]
async fn parameters_and_steps_share_the_item() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::DynamoDb).await);
    let idem = backend.idem();
    idem.resume("upload", upload, Probe::default());
    let server = serve_routes(
        Router::new().route("/{step}", post(upload)),
        &idem,
        &Probe::default(),
    )
    .await;
    let send = |key, step: usize, size| {
        server
            .post(&format!("/{step}"), key)
            .body("image/png", vec![0; size])
    };

    send("fits", 100_000, 260_000).await.is("402");
    send("fits", 100_000, 260_000)
        .await
        .is("200")
        .says("260000");
    send("parameters", 0, 300_000)
        .await
        .is("413 request_too_large");

    send("both", 200_000, 260_000).await.is("500");
    assert!(logs.count("ERROR", &["step \"document\" does not fit"]) > 0);

    send("grown", 200_000, 10).await.is("402");
    assert!(
        send("grown", 200_000, 260_000)
            .await
            .is("413 request_too_large")
            .text()
            .contains("steps")
    );
    send("grown", 200_000, 10).await.is("200");
}
