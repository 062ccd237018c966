//! One request, once its extractors have run.

use std::{
    any::TypeId,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use axum::response::{IntoResponse, Response};

use super::{
    capture::capture,
    incoming::{Identity, Incoming},
    options::{Options, OptionsSlot, returned},
};
use crate::engine::run::Run;

/// A handler's future with its types erased, so that the rest is compiled once.
pub trait Handler: Send {
    fn id(&self) -> TypeId;

    fn type_name(&self) -> &'static str;

    fn poll_response(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Response>;
}

impl<F: Future<Output: IntoResponse> + Send + 'static> Handler for F {
    fn id(&self) -> TypeId {
        TypeId::of::<F>()
    }

    fn type_name(&self) -> &'static str {
        std::any::type_name::<F>()
    }

    fn poll_response(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Response> {
        self.poll(cx).map(IntoResponse::into_response)
    }
}

pub(super) async fn serve(
    mut incoming: Box<Incoming>,
    slot: OptionsSlot,
    mut handler: Pin<Box<dyn Handler>>,
) -> Response {
    let identity = match identify(&mut incoming, &slot, &mut handler).await {
        Ok(identity) => identity,
        Err(response) => return response,
    };
    if incoming.attempt.is_beneath_a_key() {
        return if identity.is_some() { incoming.guarded_twice() } else { respond(handler).await };
    }

    let (incoming, settings) = (&*incoming, &incoming.settings);
    let resume = incoming.resume();
    let intent = match &identity {
        None => None,
        Some(identity) => {
            match incoming.intent(identity, resume.as_ref(), Handler::type_name(&*handler)).await {
                Ok(intent) => Some(intent),
                Err(response) => return response,
            }
        }
    };
    let id = intent.as_ref().map(|intent| intent.id);
    let finish = async |mut run: Run, mut response: Response| {
        let Options { policy, statuses, .. } = *slot.options();
        let failure = incoming.judge(&mut run, returned(&response, statuses));
        settings.renderer.reshape(&mut response);
        let answer = capture(settings, run, &mut response, failure, policy.max_response).await;
        incoming.respond(&answer, id, Some(response))
    };
    let executed =
        settings.engine.execute(intent.as_ref(), &incoming.attempt, respond(handler), finish).await;
    executed.unwrap_or_else(|answer| incoming.respond(&answer, id, None))
}

/// `None` for a request that runs with no key.
async fn identify(
    incoming: &mut Incoming,
    slot: &OptionsSlot,
    handler: &mut Pin<Box<dyn Handler>>,
) -> Result<Option<Identity>, Response> {
    if incoming.is_exempt {
        return Ok(None);
    }
    work_out_options(slot, handler).await?;
    incoming.find_queue(Handler::id(&**handler))?;
    incoming.identify(slot).await
}

/// Polls the handler until it stops short of its body. An option's expression may return from it instead.
pub(super) async fn work_out_options(
    slot: &OptionsSlot,
    handler: &mut Pin<Box<dyn Handler>>,
) -> Result<(), Response> {
    poll_fn(|cx| match handler.as_mut().poll_response(cx) {
        Poll::Pending if slot.is_filled() => Poll::Ready(Ok(())),
        poll => poll.map(Err),
    })
    .await
}

/// The handler's body.
pub(super) fn respond(mut handler: Pin<Box<dyn Handler>>) -> impl Future<Output = Response> {
    poll_fn(move |cx| handler.as_mut().poll_response(cx))
}
