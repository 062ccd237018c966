//! Calls a handler with saved parameters, in place of a request's.

use std::{
    any::{Any, TypeId},
    marker::PhantomData,
    panic::AssertUnwindSafe,
    pin::Pin,
    sync::Arc,
};

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    response::{IntoResponse, Response},
};
use futures_util::{FutureExt, future::BoxFuture};

use super::{
    capture::{capture, conclude},
    exchange::Exchange,
    guarded::Guarded,
    layer::Settings,
    options::{Options, returned},
    parameters::{Restoring, Saves, Source},
    running::Running,
    serve::{Handler, respond, work_out_options},
};
use crate::{
    engine::{
        answer::Answer,
        attempt::{Attempt, Direction},
        intent::Intent,
        resume::{Restore, Restored},
        run::Run,
    },
    format::{id::RecordId, scope::Parts},
    protocol::policy::{Policy, Statuses},
};

type Restarted = Option<Pin<Box<dyn Handler>>>;

/// A handler with `on_crash = resume`, whose router has the state `S`.
#[diagnostic::on_unimplemented(
    message = "`resume` cannot call this handler",
    label = "this needs `#[idempotent(.., on_crash = resume)]`",
    note = "if it has that, give `resume` the state that its router gets in `with_state`"
)]
pub trait Resumable<S, T>: Send + Sync + 'static {
    /// The type of its future.
    #[doc(hidden)]
    fn id() -> TypeId;

    #[doc(hidden)]
    fn type_name() -> &'static str;

    #[doc(hidden)]
    fn restart<'a>(&'a self, saved: Restoring<'a>, state: &'a S) -> BoxFuture<'a, Restarted>;
}

/// Takes pairs of a parameter's type and what saves it. Each turn drops one, down to the last
/// alone.
macro_rules! resumable {
    () => { resumable!(@); };
    ($first:ident $by:ident $($rest:tt)*) => {
        resumable!(@ $first $by $($rest)*);
        resumable!($($rest)*);
    };
    (@ $($parameter:ident $by:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<H, S, F, M, Head, Last, By, $($parameter, $by),*> Resumable<S, (F, M, Head, Last, By, $($parameter, $by),*)> for H
        where
            H: Fn($($parameter,)* Guarded<Last, Head>) -> Running<F, ($($by,)* By,)> + Send + Sync + 'static,
            S: Send + Sync,
            F: Future<Output: IntoResponse> + Send + 'static,
            Last: FromRequest<S, M> + Send,
            By: Saves<Last>,
            $($parameter: FromRequestParts<S> + Send, $by: Saves<$parameter>,)*
        {
            fn id() -> TypeId {
                TypeId::of::<F>()
            }

            fn type_name() -> &'static str {
                std::any::type_name::<F>()
            }

            #[allow(non_snake_case)]
            fn restart<'a>(&'a self, mut saved: Restoring<'a>, state: &'a S) -> BoxFuture<'a, Restarted> {
                Box::pin(async move {
                    let blank = Request::<axum::body::Body>::default;
                    $(let $parameter = match $by::restore(&mut saved)? {
                        Source::Here(value) => value,
                        Source::State => $parameter::from_request_parts(&mut blank().into_parts().0, state).await.ok()?,
                    };)*
                    let last = match By::restore(&mut saved)? {
                        Source::Here(value) => value,
                        Source::State => Last::from_request(blank(), state).await.ok()?,
                    };
                    let last = Guarded::restored(last, saved.exchange.clone());
                    saved.is_used_up().then(|| self($($parameter,)* last))?.into_handler()
                })
            }
        }
    };
}

resumable!(T1 B1 T2 B2 T3 B3 T4 B4 T5 B5 T6 B6 T7 B7 T8 B8 T9 B9 T10 B10 T11 B11 T12 B12 T13 B13 T14 B14 T15 B15);

#[track_caller]
pub(crate) fn register<H, S, T>(
    settings: &Arc<Settings>,
    route: Option<&str>,
    name: &str,
    handler: H,
    state: S,
) where
    H: Resumable<S, T>,
    S: Send + Sync + 'static,
    T: 'static,
{
    let registered = Registered {
        settings: settings.clone(),
        handler,
        state,
        parameters: PhantomData,
    };
    settings
        .engine
        .resume(route, name, H::id(), Box::new(registered));
}

struct Registered<H, S, T> {
    settings: Arc<Settings>,
    handler: H,
    state: S,
    parameters: PhantomData<fn() -> T>,
}

impl<H: Resumable<S, T>, S: Send + Sync + 'static, T: 'static> Restore for Registered<H, S, T> {
    fn type_name(&self) -> &'static str {
        H::type_name()
    }

    fn restore<'a>(
        &'a self,
        parameters: &'a [u8],
        state: Option<&'a (dyn Any + Send + Sync)>,
    ) -> BoxFuture<'a, Option<Box<dyn Restored>>> {
        Box::pin(async move {
            let exchange = Exchange::beneath(None);
            let saved = Restoring::new(parameters, exchange.clone())?;
            let state = state
                .and_then(|state| state.downcast_ref())
                .unwrap_or(&self.state);
            let mut handler = self.handler.restart(saved, state).await?;
            // An option's expression may return from the handler, though no request's did.
            work_out_options(&exchange, &mut handler).await.ok()?;
            let Options {
                policy,
                statuses,
                namespace,
                ..
            } = *exchange.options();
            let scope = std::mem::take(&mut exchange.options().scope);
            let policy = policy.checked().ok()?;
            let settings = self.settings.clone();
            let attempt = exchange.attempt();
            Some(Box::new(Ready {
                settings,
                attempt,
                handler,
                policy,
                statuses,
                namespace,
                scope,
            }) as _)
        })
    }
}

struct Ready {
    settings: Arc<Settings>,
    attempt: Attempt,
    handler: Pin<Box<dyn Handler>>,
    policy: Policy,
    statuses: Statuses,
    namespace: &'static str,
    scope: Parts,
}

impl Restored for Ready {
    fn policy(&self) -> Policy {
        self.policy
    }

    fn attempt(&self) -> Attempt {
        self.attempt.clone()
    }

    fn id(&self, key: &str) -> RecordId {
        RecordId::derive(
            &self.settings.engine.prefix,
            self.namespace,
            &self.scope,
            key,
        )
    }

    fn execute<'a>(
        self: Box<Self>,
        intent: &'a Intent<'a>,
    ) -> BoxFuture<'a, Result<Answer, Answer>> {
        Box::pin(async move {
            let Self {
                settings,
                attempt,
                handler,
                policy,
                statuses,
                ..
            } = *self;
            if intent
                .resume
                .and_then(|resume| resume.found)
                .is_some_and(|(_, found, _)| found.is_undoing())
            {
                attempt.set_direction(Direction::Searching);
                // A handler may well panic at the step that it is denied, and has given its undos
                // by then.
                let search = async {
                    Some(returned(
                        &AssertUnwindSafe(respond(handler))
                            .catch_unwind()
                            .await
                            .ok()?,
                        statuses,
                    ))
                };
                let finish = async |run: Box<Run>, returned| {
                    conclude(&settings, run.go_back(returned).await).await
                };
                return settings
                    .engine
                    .execute(Some(intent), &attempt, search, finish)
                    .await;
            }
            attempt.set_direction(Direction::Forward);
            let finish = async |mut run: Box<Run>, mut response: Response| {
                let failure = run.judge(returned(&response, statuses));
                let answer =
                    capture(&settings, run, &mut response, failure, policy.max_response).await;
                #[cfg(feature = "testing")]
                crate::engine::probe::note_response(settings.engine.probe.as_deref(), response)
                    .await;
                answer
            };
            settings
                .engine
                .execute(Some(intent), &attempt, respond(handler), finish)
                .await
        })
    }
}
