//! Credentials that expire.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use aws_credential_types::{
    Credentials,
    provider::{ProvideCredentials, future},
};
use aws_smithy_async::time::TimeSource;
use idem_runtime::Idempotency;
use idem_tests::{Dynalite, Probe, aws::dynamodb::config};

use super::{clocks::Clock, store};
use crate::support::serve;

/// Credentials that last an hour by `clock`, and take longer to get than the store's deadline.
#[derive(Debug)]
struct SlowCredentials {
    clock: Clock,
    given: Arc<AtomicUsize>,
}

impl ProvideCredentials for SlowCredentials {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(async {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            self.given.fetch_add(1, SeqCst);
            Ok(Credentials::new(
                "dummy",
                "dummy",
                None,
                Some(self.clock.now() + Duration::from_hours(1)),
                "tests",
            ))
        })
    }
}

#[tokio::test]
async fn credentials_are_renewed_even_if_that_takes_longer_than_the_deadline() {
    let (dynalite, clock, given) = (
        Dynalite::start(&[]).await,
        Clock::at(SystemTime::now()),
        Arc::<AtomicUsize>::default(),
    );
    let slow = SlowCredentials {
        clock: clock.clone(),
        given: given.clone(),
    };
    let store = store(
        config(dynalite.port)
            .time_source(clock.clone())
            .credentials_provider(slow),
    )
    .await;
    let server = serve(&Idempotency::builder(store).build(), &Probe::default()).await;
    server.retry("/pay", "before").await.is("201");
    clock.set(clock.now() + Duration::from_hours(2));
    server.retry("/pay", "after").await.is("201");
    assert_eq!(given.load(SeqCst), 2);
}
