//! With `resume`, a client hears of an ending only once it is stored.

use idem_runtime::{
    Idempotency,
    admin::State::{Completed, InProgress, Waiting},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Op, Server, on_stores};

use crate::support::{
    becomes,
    script::{
        End::{Held, HeldStream, Status},
        Play::NoStep,
        Till, ask, router, scripted, stopped,
    },
    state,
};

on_stores!(all: an_ending_that_the_store_has_not_taken_is_store_unavailable);

async fn an_ending_that_the_store_has_not_taken_is_store_unavailable(backend: Backend) {
    for (end, afterwards) in [
        (Status(201), "201 replayed"),
        (HeldStream, "200 replayed"),
        (Status(422), "422"),
        (Status(500), "500"),
    ] {
        let store = Faulty::over(&backend.store).with_index();
        let server = Server::start(router(
            &Idempotency::builder(store.clone()).build(),
            &Till::default(),
        ))
        .await;
        let path = scripted("/pay", &[NoStep(end)]);
        store.set(Op::Replace, Fault::Fails);
        server.post(&path, &path).await.is("503 store_unavailable");
        store.set(Op::Replace, Fault::None);
        server.retry(&path, &path).await.is(afterwards);
    }
}

#[tokio::test]
async fn the_head_of_a_stream_waits_for_its_end() {
    let (idem, till) = (Idempotency::memory(), Till::holding());
    let app = router(&idem, &till);
    let head =
        tokio::spawn(async move { ask(&app, &scripted("/pay", &[NoStep(HeldStream)]), "k").await });
    till.probe.started(1).await;
    assert_eq!(
        (head.is_finished(), state(&idem, "k").await),
        (false, Some(InProgress))
    );
    till.probe.release_all();
    assert_eq!(
        (head.await.unwrap(), state(&idem, "k").await),
        (Some(200), Some(Completed))
    );
}

#[tokio::test(start_paused = true)]
async fn an_owner_whose_successor_has_failed_does_not_say_that_it_succeeded() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::holding());
    let (paused, idem) = (Faulty::over(&backend.store).with_index(), backend.idem());
    paused.set(Op::Renew, Fault::Fails);
    let app = stopped(&Idempotency::builder(paused).build(), &till).await;
    let path = scripted("/leased", &[NoStep(Held(201)), NoStep(Status(502))]);
    let first_path = path.clone();
    let first = tokio::spawn(async move { ask(&app, &first_path, "k").await });
    becomes(&idem, "k", Some(Waiting)).await;
    assert_eq!(
        ask(&stopped(&idem, &till).await, &path, "k").await,
        Some(502)
    );
    till.probe.release_all();
    assert_eq!(first.await.unwrap(), Some(503));
}
