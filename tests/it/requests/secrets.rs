//! Whoever reads the store must not be able to test a guess at a request's body.

use idem_runtime::store::Store;
use idem_tests::{Backend, Kind, Probe};

use crate::support::{
    id,
    script::{End::Status, first_run},
    serve,
};

/// What an operator does with the record.
#[derive(Debug, Clone, Copy)]
enum Then {
    Nothing,
    Release,
    Resolve,
    Erase,
}

#[tokio::test]
async fn a_record_that_no_operator_needs_has_no_key_and_a_fingerprint_that_depends_on_it() {
    let backend = Backend::start(Kind::Memory).await;
    let idem = backend.idem();
    for (status, then) in [
        (201, Then::Nothing),
        (401, Then::Nothing),
        (502, Then::Release),
        (502, Then::Resolve),
        (201, Then::Erase),
    ] {
        let mut records = Vec::new();
        for key in ["first", "other"].map(|key| format!("{key}-key-{status}-{then:?}")) {
            let (server, id) = (serve(&idem, &Probe::default()).await, id(&idem, &key));
            let sign_in = |password| {
                server
                    .post(&first_run("/pay", Status(status)), &key)
                    .json(password)
            };
            sign_in(r#""hunter2""#).await.is(&status.to_string());
            match then {
                Then::Release => idem.admin().release(id).await.unwrap(),
                Then::Resolve => idem.admin().resolve(id, ()).await.unwrap(),
                Then::Erase => idem.admin().erase(id).await.unwrap(),
                Then::Nothing => {}
            }
            let record = backend.store.read(id).await.unwrap().unwrap().record;
            assert!(
                !String::from_utf8_lossy(record.as_bytes()).contains(&key),
                "{key}"
            );
            records.push(record);
            sign_in(r#""hunter3""#).await.is("400 key_reused");
            assert_ne!(sign_in(r#""hunter2""#).await.verdict(), "400 key_reused");
        }
        // The fingerprint ends at byte 30 or 31.
        assert_ne!(
            records[0].as_bytes()[15..30],
            records[1].as_bytes()[15..30],
            "{status} {then:?}"
        );
    }
}
