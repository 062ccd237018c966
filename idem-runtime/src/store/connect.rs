//! From a URL to a store.

use super::{AnyStore, ConnectError, MemoryStore, opening::Role};

/// Opens the store at `url`, for [`Idempotency::builder`](crate::Idempotency::builder).
///
/// [`Idempotency::connect`](crate::Idempotency::connect) lists the URLs.
///
/// # Errors
///
/// If the URL is malformed, its cargo feature is off, or the store cannot be reached.
pub async fn connect(url: &str) -> Result<AnyStore, ConnectError> {
    open(url, Role::Application).await
}

/// For the `idem` command, where a mistyped URL must not create an empty store.
#[doc(hidden)]
pub async fn connect_existing(url: &str) -> Result<AnyStore, ConnectError> {
    open(url, Role::Operator).await
}

#[cfg_attr(
    not(any(
        feature = "redis",
        feature = "postgres",
        feature = "sqlite",
        feature = "dynamodb"
    )),
    allow(unused_variables, clippy::unused_async)
)]
async fn open(url: &str, role: Role) -> Result<AnyStore, ConnectError> {
    macro_rules! with_feature {
        ($feature:literal, $open:expr) => {{
            #[cfg(feature = $feature)]
            let store = Box::pin($open).await.map(AnyStore::new);
            #[cfg(not(feature = $feature))]
            let store = Err(ConnectError::FeatureOff($feature));
            store
        }};
    }

    match url.split_once(':').ok_or(ConnectError::UnknownScheme)? {
        ("memory", "" | "//") => Ok(AnyStore::new(MemoryStore::new())),
        ("memory", _) => Err(ConnectError::InvalidUrl("nothing follows `memory:`")),
        (scheme, _)
            if ["redis", "valkey"]
                .iter()
                .any(|family| is_of(family, scheme)) =>
        {
            with_feature!("redis", super::RedisStore::open(url, role))
        }
        ("postgres" | "postgresql", _) => {
            with_feature!("postgres", super::PostgresStore::open(url, role))
        }
        ("sqlite", _) => with_feature!("sqlite", super::SqliteStore::open(url, role)),
        ("dynamodb", _) => with_feature!("dynamodb", super::DynamoDbStore::open(url, role)),
        _ => Err(ConnectError::UnknownScheme),
    }
}

fn is_of(family: &str, scheme: &str) -> bool {
    let rest = scheme
        .strip_prefix(family)
        .map(|rest| rest.strip_prefix('s').unwrap_or(rest));
    matches!(rest, Some("" | "+cluster" | "+sentinel"))
}

#[cfg(all(
    test,
    not(any(
        feature = "redis",
        feature = "postgres",
        feature = "sqlite",
        feature = "dynamodb"
    ))
))]
#[tokio::test]
async fn a_url_whose_feature_is_off_names_the_feature() {
    for (url, feature) in [
        ("redis+cluster://a", "`redis`"),
        ("postgres://a", "`postgres`"),
        ("sqlite://a", "`sqlite`"),
        ("dynamodb://a", "`dynamodb`"),
    ] {
        let error = connect(url).await.unwrap_err();
        assert!(error.to_string().contains(feature) && format!("{error:?}").contains(feature));
    }
}
