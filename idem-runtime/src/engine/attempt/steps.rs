//! Steps and calls: results that a later attempt gets back without running them.

use std::{
    marker::PhantomData,
    pin::{Pin, pin},
};

use foldhash::HashSet;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Attempt, AttemptError,
    future::{Call, Plain, Step},
    list::AskedStep,
    owner::Owner,
    running::RunningStep,
};
use crate::{
    engine::telemetry,
    protocol::{books::Way, ownership::Unsaved},
};

impl Attempt {
    /// A step that has an effect at another service. `call` gets the idempotency key to send there,
    /// which is the same on every attempt. Once its `Ok` result is saved, later attempts get that
    /// result and `call` is not called.
    ///
    /// ```
    /// use axum::{Json, http::StatusCode};
    /// use idem_runtime::{Attempt, idempotent};
    /// # async fn create(key: String, cents: u64) -> Result<u64, StatusCode> { Ok(1) }
    /// # async fn confirm(key: String, intent: u64) -> Result<(), StatusCode> { Ok(()) }
    /// # async fn void(key: String, intent: u64) -> Result<(), StatusCode> { Ok(()) }
    /// # async fn ship(key: String) -> Result<String, StatusCode> { Ok(key) }
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn buy(attempt: Attempt, Json(cents): Json<u64>) -> Result<String, StatusCode> {
    ///     let intent = attempt.call("intent", |key| create(key, cents)).needs_no_undo().await?;
    ///     attempt
    ///         .call("confirm", |key| confirm(key, intent))
    ///         .undo(move |key, _| void(key, intent))
    ///         .await?;
    ///     attempt.call("ship", ship).await // a 4xx from here voids the payment
    /// }
    /// ```
    ///
    #[doc = include_str!("../../reference/books.md")]
    ///
    /// # Errors
    ///
    /// Those of [`step`](Self::step), and [`TooLate`](AttemptError::TooLate).
    pub fn call<'a, T, E, F>(
        &'a self,
        name: &'a str,
        call: impl FnOnce(String) -> F,
    ) -> Step<'a, Call<T>, impl Future<Output = Result<Result<T, E>, AttemptError>>>
    where
        F: IntoFuture<Output = Result<T, E>>,
        T: Serialize + DeserializeOwned,
    {
        let run = async move {
            let future = pin!(async { call(self.downstream_key(name)).await });
            self.run_step(name, future).await
        };
        Step::new(self, name, Way::Call, Call(PhantomData), run)
    }

    /// Runs `future` and saves its `Ok` result in the record, as JSON. On a later attempt the saved
    /// result is returned, and `future` is not polled. An `Err` is not saved.
    ///
    /// Use it for what has no effect, and must be the same on every attempt, such as a price. A
    /// crash can fall between the future's end and the save, so an effect needs
    /// [`call`](Self::call) or [`step_in`](Self::step_in). Saved steps survive a retryable failure
    /// and a crash, and are dropped on completion. With `optional` and no key, steps simply run.
    ///
    #[doc = include_str!("../../reference/step.md")]
    ///
    /// # Errors
    ///
    /// The future's own error, or an [`AttemptError`] converted into it with `From`: if the name
    /// was used already, the transaction is open, the saved value does not decode, the result does
    /// not fit the store's record, the store is away, or another attempt has taken over. For a
    /// future whose error type is not yours, write `async { Ok::<_, MyError>(future.await?) }`.
    pub fn step<'a, T, E>(
        &'a self,
        name: &'a str,
        future: impl IntoFuture<Output = Result<T, E>>,
    ) -> Step<'a, Plain, impl Future<Output = Result<Result<T, E>, AttemptError>>>
    where
        T: Serialize + DeserializeOwned,
    {
        let run = async move { self.run_step(name, pin!(future.into_future())).await };
        Step::new(self, name, Way::Step, Plain, run)
    }

    /// `future` is pinned by the caller, since each async function that took it would hold a copy,
    /// and so make every handler's future larger.
    async fn run_step<T: Serialize + DeserializeOwned, E>(
        &self,
        name: &str,
        future: Pin<&mut impl Future<Output = Result<T, E>>>,
    ) -> Result<Result<T, E>, AttemptError> {
        let step = RunningStep::named(self.current(), name)?;
        let encoded = async { Ok(future.await.map(|value| step.encoded(value))) };
        step.run(encoded).await
    }

    /// Tells `owner` of the handler's steps that have no result, as its attempt fails.
    pub(in crate::engine) fn account_for_unsaved(&self, owner: Owner<'_>) {
        let worst = self.worst_unsaved();
        owner.ownership().unsaved = worst;
        if worst == Some(Unsaved::Dropped) {
            let is_dropped = |step: &&AskedStep| step.unsaved == worst;
            let dropped: Vec<_> = self
                .work()
                .list
                .handlers_steps()
                .filter(is_dropped)
                .map(|step| step.name.clone())
                .collect();
            for name in dropped {
                telemetry::step_dropped(&owner.route, owner.id, &name);
            }
        }
    }

    pub(in crate::engine) fn worst_unsaved(&self) -> Option<Unsaved> {
        self.state()
            .work
            .as_ref()?
            .list
            .handlers_steps()
            .filter_map(|step| step.unsaved)
            .max()
    }

    /// Warns of each step that an earlier attempt saved and this one never asked for, as it
    /// completes.
    pub(in crate::engine) fn account_for_saved(&self, owner: Owner<'_>) {
        let saved = owner.claim.steps();
        let nested: HashSet<_> = saved.nested().collect();
        for (name, _) in saved.iter().filter(|(name, _)| !nested.contains(name)) {
            if !self.work().list.has_asked_for(name) {
                telemetry::step_passed_over(&owner.route, owner.id, name);
            }
        }
    }
}
