//! Stores a response before the client has all of it.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, header::CONTENT_LENGTH},
    response::Response,
};
use futures_util::future::{Either, select};
use http_body::{Body as _, Frame};
use smallvec::SmallVec;
use tokio::time::sleep;
use tracing::Instrument;

use super::{
    grpc,
    layer::Settings,
    relay::{self, Piece, Sender},
};
use crate::{
    engine::{
        answer::Answer,
        rejection::Rejection,
        run::{Run, TakenBack},
    },
    format::{
        record::StoredResponse,
        response::{encode_headers, encode_trailers},
        wire::Buffer,
    },
    protocol::{code::Code, ending::Ending, returned::Failure},
};

/// How long shutdown waits for the end of a stream whose client has left.
const LAST_CHANCE: Duration = Duration::from_secs(3);

/// Finishes `run`, and leaves `response` fit to be sent if the answer is the handler's own.
pub(super) async fn capture(
    settings: &Arc<Settings>,
    mut run: Box<Run>,
    response: &mut Response,
    failure: Option<Failure>,
    limit: usize,
) -> Answer {
    // A refusal that has its request taken back is stored with that decision.
    if !run.takes_back() {
        let status = response.status().as_u16();
        let is_kept = || run.keeps_result() && !run.has_final_reply();
        let unkept = || (!is_kept()).then_some(Ending::NotStored(status));
        if let Some(ending) = failure.map(Ending::Failed).or_else(unkept) {
            return run.finish(ending).await;
        }
        if !grpc::status_follows(response.headers()) {
            run.note_success(status);
        }
    }

    let mut recording = Recording::new(response, settings.engine.replay_set_cookie, limit);
    recording.read(run.holds_response_back()).await;
    if recording.end.is_none() {
        let (sender, body) = relay::channel(recording.size);
        *response.body_mut() = body;
        let pump = recording.pump(run, sender, settings.clone());
        settings.engine.attempts.spawn(pump.in_current_span());
        return Answer::Ran;
    }

    let whole = recording.whole();
    let answer = recording.finish(settings, run, whole.as_deref()).await;
    *response.body_mut() = recording.into_body(whole);
    answer
}

/// Stores `request_undone` for a request that has no refusal. It is replayed as any other response
/// is.
pub(super) async fn conclude(settings: &Settings, taken_back: TakenBack) -> Answer {
    let run = match taken_back {
        TakenBack::Ended(answer) => return answer,
        TakenBack::Unanswered(run) => run,
    };
    let mut response = settings
        .renderer
        .render(Rejection::new(Code::RequestUndone, None));
    let mut recording = Recording::new(&mut response, false, usize::MAX);
    recording.read(true).await;
    run.finish(Ending::Completed(
        recording.stored(&recording.whole().unwrap_or_default()),
    ))
    .await;
    Answer::Ran
}

/// A response, as far as it has been read.
struct Recording {
    status: u16,
    /// With any trailers, as they are stored.
    headers: Buffer,
    with_cookies: bool,
    is_grpc: bool,
    body: Body,
    /// The length that the client is told, if it is told one.
    size: Option<u64>,
    chunks: SmallVec<[Bytes; 1]>,
    /// How many chunks have gone to the client.
    sent: usize,
    len: usize,
    limit: usize,
    trailers: Option<Box<HeaderMap>>,
    end: Option<End>,
}

enum End {
    Whole,
    TooLarge,
    Broken(axum::Error),
}

impl Recording {
    fn new(response: &mut Response, with_cookies: bool, limit: usize) -> Self {
        let body = std::mem::take(response.body_mut());
        let declared = || {
            response
                .headers()
                .get(CONTENT_LENGTH)?
                .to_str()
                .ok()?
                .parse()
                .ok()
        };
        Self {
            status: response.status().as_u16(),
            headers: encode_headers(response.headers(), with_cookies),
            with_cookies,
            is_grpc: grpc::status_follows(response.headers()),
            size: body.size_hint().exact().or_else(declared),
            end: body.is_end_stream().then_some(End::Whole),
            body,
            chunks: SmallVec::new(),
            sent: 0,
            len: 0,
            limit,
            trailers: None,
        }
    }

    /// Reads to the end if `is_patient`, and otherwise as far as is ready.
    fn read(&mut self, is_patient: bool) -> impl Future<Output = ()> {
        poll_fn(move |cx| {
            while self.end.is_none() {
                if self.poll_frame(cx).is_pending() {
                    return if is_patient {
                        Poll::Pending
                    } else {
                        Poll::Ready(())
                    };
                }
            }
            Poll::Ready(())
        })
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match ready!(Pin::new(&mut self.body).poll_frame(cx))
            .map(|frame| frame.map(Frame::into_data))
        {
            Some(Ok(Ok(chunk))) => {
                self.len += chunk.len();
                self.chunks.push(chunk);
                if self.len > self.limit {
                    self.end = Some(End::TooLarge);
                } else if self.body.is_end_stream() {
                    self.end = Some(End::Whole);
                }
            }
            Some(Ok(Err(frame))) => {
                if let Ok(trailers) = frame.into_trailers() {
                    encode_trailers(&mut self.headers, &trailers, self.with_cookies);
                    self.trailers = Some(trailers.into());
                    self.end = Some(End::Whole);
                }
            }
            Some(Err(error)) => self.end = Some(End::Broken(error)),
            None => self.end = Some(End::Whole),
        }
        Poll::Ready(())
    }

    fn whole(&self) -> Option<Bytes> {
        matches!(self.end, Some(End::Whole)).then(|| match &self.chunks[..] {
            [chunk] => chunk.clone(),
            chunks => chunks.concat().into(),
        })
    }

    /// Ends `run`, once the reading has ended.
    async fn finish(
        &mut self,
        settings: &Settings,
        mut run: Box<Run>,
        whole: Option<&[u8]>,
    ) -> Answer {
        let was_to_follow = self.is_grpc && !matches!(self.end, Some(End::TooLarge));
        let late_status = grpc::failure_at_end(self.trailers.as_deref(), was_to_follow);
        let failure = late_status.and_then(|status| run.judge_again(status));
        if run.takes_back() {
            let refusal = whole.map(|body| self.stored(body));
            return Box::pin(async move { conclude(settings, run.refuse(refusal).await).await })
                .await;
        }
        let ending = failure.map_or_else(|| self.ending(whole), Ending::Failed);
        run.finish(ending).await
    }

    fn ending<'a>(&'a self, whole: Option<&'a [u8]>) -> Ending<'a> {
        let Some(body) = whole else {
            tracing::warn!(
                limit = self.limit,
                "a response broke off or is over `max_response`, and is not stored"
            );
            return Ending::NotStored(self.status);
        };
        Ending::Completed(self.stored(body))
    }

    fn stored<'a>(&'a self, body: &'a [u8]) -> StoredResponse<'a> {
        StoredResponse {
            status: self.status,
            headers: &self.headers,
            body,
        }
    }

    /// What the client gets, once the reading has ended.
    fn into_body(self, whole: Option<Bytes>) -> Body {
        match whole {
            Some(whole) if self.trailers.is_none() => whole.into(),
            _ => {
                let (sender, body) = relay::channel(self.size);
                self.send_rest(&sender);
                body
            }
        }
    }

    /// Passes a stream on as it is produced, and reads it to its end even if the client leaves.
    async fn pump(mut self, run: Box<Run>, client: Sender, settings: Arc<Settings>) {
        let engine = &settings.engine;
        let reading = async {
            while self.end.is_none() {
                // The last byte of a known length tells the client that it is done, so it waits.
                if self.size.is_none_or(|size| (self.len as u64) < size) {
                    self.flush(&client);
                }
                poll_fn(|cx| self.poll_frame(cx)).await;
            }
        };
        let abandoned = async {
            client.closed().await;
            // It may never end, and so must not hold a shutdown for long.
            let at_shutdown = async {
                engine.stopping().await;
                sleep(LAST_CHANCE).await;
            };
            select(pin!(sleep(engine.detach_limit)), pin!(at_shutdown)).await;
        };
        if let Either::Right(_) = select(pin!(reading), pin!(abandoned)).await {
            return run.cut_off();
        }
        // If the key has another's response, this one is left to break off, and the client retries.
        let whole = self.whole();
        let answer = self.finish(&settings, run, whole.as_deref()).await;
        if !answer.is_instead() {
            self.send_rest(&client);
        }
    }

    fn flush(&mut self, client: &Sender) {
        for chunk in &self.chunks[self.sent..] {
            _ = client.send(Piece::Frame(Frame::data(chunk.clone())));
        }
        self.sent = self.chunks.len();
    }

    fn send_rest(mut self, client: &Sender) {
        self.flush(client);
        if let Some(trailers) = self.trailers {
            _ = client.send(Piece::Frame(Frame::trailers(*trailers)));
        }
        _ = client.send(match self.end {
            Some(End::Broken(error)) => Piece::Broken(error),
            Some(End::TooLarge) => Piece::Rest(self.body),
            _ => Piece::Rest(Body::empty()),
        });
    }
}
