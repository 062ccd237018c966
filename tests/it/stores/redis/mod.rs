//! Redis and Valkey.

/// Makes two tests of `async fn name(setup: Setup)`.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use idem_tests::{Flavour, Setup};

            #[tokio::test]
            async fn redis() {
                Box::pin(super::$test(Setup::of(Flavour::Redis))).await;
            }

            #[tokio::test]
            async fn valkey() {
                Box::pin(super::$test(Setup::of(Flavour::Valkey))).await;
            }
        }
    )*};
}

mod cluster;
mod hosted;
mod online_replicas;
mod replicas;
mod sentinel;
mod server;
