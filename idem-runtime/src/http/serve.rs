//! One request, once its extractors have run.

use std::{
    any::TypeId,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};

use super::{
    capture::capture,
    exchange::Exchange,
    options::{Options, returned},
    request::{Identity, RequestHead},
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
    mut head: Box<RequestHead>,
    mut handler: Pin<Box<dyn Handler>>,
) -> Response {
    let identity = match identify(&mut head, &mut handler).await {
        Ok(identity) => identity,
        Err(response) => return response,
    };
    if head.attempt.is_beneath_a_key() {
        return if identity.is_some() {
            head.guarded_twice()
        } else {
            respond(handler).await
        };
    }

    let head = &*head;
    let settings = &head.settings;
    let resume = head.resume();
    let intent = match &identity {
        None => None,
        Some(identity) => match head
            .intent(identity, resume.as_ref(), Handler::type_name(&*handler))
            .await
        {
            Ok(intent) => Some(intent),
            Err(response) => return response,
        },
    };
    let id = intent.as_ref().map(|intent| intent.id);
    let finish = async |mut run: Box<Run>, mut response: Response| {
        let Options {
            policy, statuses, ..
        } = *head.exchange.options();
        let failure = head.judge(&mut run, returned(&response, statuses));
        settings.renderer.reshape(&mut response);
        let reply = resume
            .as_ref()
            .and_then(|_| head.attempt.take_final_reply());
        let reply = reply.map(Box::new);
        let answer = capture(settings, run, &mut response, failure, policy.max_response).await;
        let own = reply.map_or(response, |reply| reply.map(Body::from));
        head.respond(&answer, id, Some(own))
    };
    let executed = settings
        .engine
        .execute(intent.as_ref(), &head.attempt, respond(handler), finish)
        .await;
    executed.unwrap_or_else(|answer| head.respond(&answer, id, None))
}

/// `None` for a request that runs with no key.
async fn identify(
    head: &mut RequestHead,
    handler: &mut Pin<Box<dyn Handler>>,
) -> Result<Option<Identity>, Response> {
    if head.is_exempt {
        return Ok(None);
    }
    work_out_options(&head.exchange, handler).await?;
    head.find_queue(Handler::id(&**handler))?;
    head.identify().await
}

/// Polls the handler until it stops short of its body. An option's expression may return from it
/// instead.
pub(super) async fn work_out_options(
    exchange: &Exchange,
    handler: &mut Pin<Box<dyn Handler>>,
) -> Result<(), Response> {
    poll_fn(|cx| match handler.as_mut().poll_response(cx) {
        Poll::Pending if exchange.has_options() => Poll::Ready(Ok(())),
        poll => poll.map(Err),
    })
    .await
}

/// Runs the handler's body.
pub(super) fn respond(mut handler: Pin<Box<dyn Handler>>) -> impl Future<Output = Response> {
    poll_fn(move |cx| handler.as_mut().poll_response(cx))
}
