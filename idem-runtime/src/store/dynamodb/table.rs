//! The table and its client, through which every call goes.

use std::{
    error::Error,
    future::pending,
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use aws_sdk_dynamodb::{
    Client,
    config::retry::RetryConfig,
    error::{ProvideErrorMetadata, SdkError},
};
use futures_util::{
    FutureExt, TryFutureExt,
    future::{Either, select},
};
use tokio::{
    runtime::Handle,
    sync::{Mutex, Semaphore, SemaphorePermit},
    time::{sleep, timeout},
};

use super::error::CallError;
use crate::format::wire::millis;

/// The SDK would wait for seconds after a throttled call, and the store's deadline is one.
const LONGEST_BACKOFF: Duration = Duration::from_millis(100);
const REFRESH_LIMIT: Duration = Duration::from_secs(30);
/// One attempt can hang for seconds, as when a partition splits. This leaves a second one most of
/// the store's deadline.
const STALL: Duration = Duration::from_millis(350);
/// If more than these are slow, the table is overloaded, and second attempts would add to that.
const SECOND_ATTEMPTS: usize = 8;

#[derive(Clone)]
pub(super) struct Table {
    pub client: Client,
    pub name: Arc<str>,
    refreshing: Arc<Mutex<()>>,
    second_attempts: Arc<Semaphore>,
}

impl Table {
    pub fn new(client: &Client, name: &str) -> Self {
        let retries = client
            .config()
            .retry_config()
            .cloned()
            .unwrap_or_else(RetryConfig::standard);
        let longest = retries.max_backoff().min(LONGEST_BACKOFF);
        let config = client
            .config()
            .to_builder()
            .retry_config(retries.with_max_backoff(longest));
        Self {
            client: Client::from_conf(config.build()),
            name: name.into(),
            refreshing: Arc::default(),
            second_attempts: Semaphore::new(SECOND_ATTEMPTS).into(),
        }
    }

    /// Since 1970, in whole milliseconds as items have it.
    pub fn now(&self) -> Duration {
        let now = self
            .client
            .config()
            .time_source()
            .map_or_else(SystemTime::now, |source| source.now());
        Duration::from_millis(millis(
            now.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        ))
    }

    pub fn call<T, E>(
        &self,
        action: &'static str,
        call: impl Future<Output = Result<T, SdkError<E>>>,
    ) -> impl Future<Output = Result<T, CallError>>
    where
        E: Error + ProvideErrorMetadata + Send + Sync + 'static,
    {
        self.reply(call)
            .map_err(move |error| CallError::new(action, &self.name, error))
    }

    /// Sends a call once more if it stalls, and takes the first reply. A timeout would instead fail
    /// every attempt at a table that is only far away.
    pub async fn despite_a_stall<F: Future>(&self, send: impl Fn() -> F) -> F::Output {
        let second = async {
            let _turn = self.stalled().await;
            Box::pin(send()).await
        };
        select(Box::pin(send()), pin!(second))
            .await
            .factor_first()
            .0
    }

    /// The same for a write with no condition. Once it has been sent again only that reply counts,
    /// or a table that was merely slow would apply the copy after the caller's next call.
    pub async fn write_despite_a_stall<F: Future>(&self, send: impl Fn() -> F) -> F::Output {
        match select(Box::pin(send()), pin!(self.stalled())).await {
            Either::Left((reply, _)) => reply,
            // To drop the first would close its connection.
            Either::Right((_turn, first)) => {
                select(pin!(first.then(|_| pending())), Box::pin(send()))
                    .await
                    .factor_first()
                    .0
            }
        }
    }

    async fn stalled(&self) -> Option<SemaphorePermit<'_>> {
        sleep(STALL).await;
        self.second_attempts.acquire().await.ok()
    }

    /// As [`call`](Self::call), with the SDK's own error.
    pub fn reply<T>(&self, call: impl Future<Output = T>) -> impl Future<Output = T> {
        // The SDK's futures are so large that a few copies overflow a debug build's stack.
        let call = Box::pin(call);
        async {
            let mut guard = RefreshIfDropped(Some(self));
            let reply = call.await;
            guard.0 = None;
            reply
        }
    }
}

/// The SDK renews its credentials inside whichever call finds them due, and starts again if that is
/// dropped. With a provider that is slower than the store's deadline, no call would ever succeed
/// again. So a dropped call is followed by a harmless one that can wait, one at a time.
struct RefreshIfDropped<'a>(Option<&'a Table>);

impl Drop for RefreshIfDropped<'_> {
    fn drop(&mut self) {
        let Some(table) = self.0 else { return };
        let (Ok(turn), Ok(runtime)) = (
            table.refreshing.clone().try_lock_owned(),
            Handle::try_current(),
        ) else {
            return;
        };
        let describe = table.client.describe_table().table_name(&*table.name);
        runtime.spawn(async move {
            _ = timeout(REFRESH_LIMIT, Box::pin(describe.send())).await;
            drop(turn);
        });
    }
}
