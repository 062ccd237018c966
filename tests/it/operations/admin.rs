//! The operator's functions.

use std::time::Duration;

use axum::{Json, http::StatusCode};
use futures_util::future::join_all;
use idem_runtime::{
    Global, Idempotency,
    admin::{AdminError, State},
};
use idem_tests::{Backend, Fault, Faulty, Op, Probe, on_stores};

use crate::support::{becomes, id, serve};

on_stores!(all: a_live_owner_is_left_alone_and_a_silent_one_is_fenced, of_several_operators_one_wins);

async fn a_live_owner_is_left_alone_and_a_silent_one_is_fenced(backend: Backend) {
    let (store, probe) = (Faulty::over(&backend.store), Probe::holding());
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_secs(20))
        .build();
    let (server, admin, id) = (serve(&idem, &probe).await, idem.admin(), id(&idem, "k"));
    assert!(matches!(admin.release(id).await, Err(AdminError::NotFound)));
    let first = server.post("/leased", "k").spawn();
    probe.started(1).await;
    assert!(matches!(
        admin.release(id).await,
        Err(AdminError::OwnerAlive)
    ));
    assert!(matches!(
        admin.resolve(id, ()).await,
        Err(AdminError::OwnerAlive)
    ));

    store.set(Op::Renew, Fault::Fails);
    becomes(&idem, "k", Some(State::Unknown)).await;
    store.set(Op::Replace, Fault::Repeats);
    admin
        .resolve(id, (StatusCode::ACCEPTED, "by hand"))
        .await
        .unwrap();
    probe.release_all();
    first.await.unwrap().is("202 replayed").says("by hand");
    assert!(matches!(
        admin.release(id).await,
        Err(AdminError::AlreadyCompleted)
    ));
    assert!(matches!(
        admin.resolve(id, ()).await,
        Err(AdminError::AlreadyCompleted)
    ));
}

async fn of_several_operators_one_wins(backend: Backend) {
    let idem = backend.idem();
    let job = || {
        idem.once(Global, "k", &(), async |_| Err::<usize, _>(()))
            .unknown_if(|()| true)
    };
    job().await.unwrap_err();
    let admin = idem.admin();
    let results = join_all((0..8).map(|n| admin.resolve(id(&idem, "k"), Json(n)))).await;
    let winners: Vec<_> = (0..8).filter(|n| results[*n].is_ok()).collect();
    assert_eq!(winners, [job().await.unwrap()]);
}
