//! A record, as an operator reads it.

use std::time::{Duration, SystemTime};

use axum::{body::Bytes, response::Response};

use crate::{
    format::{
        application::Application,
        downstream::DownstreamKeys,
        id::RecordId,
        parameters,
        record::{self, Contents, Ended, Unreadable},
        response,
    },
    protocol::{
        books::{Balance, Books, Fate},
        settle,
        standing::{Standing, history, history_at_claim},
    },
    store::Stored,
};

/// Where a key stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// An attempt is running, and its lease holds.
    InProgress,
    /// An attempt crashed, panicked or returned an error that does not say what happened. It may
    /// have had its effect. Or the request is half done: it was refused with an effect standing, or
    /// has waited 15 minutes for its client's retry. With [`resume`](crate::Idempotency::resume),
    /// it may also have been given up, or have been due for two minutes.
    Unknown,
    /// The last attempt returned a retryable failure, or was released. A retry runs.
    Failed,
    /// The response is stored.
    Completed,
    /// It has finished, but the response was too large or broke off, or has been erased.
    NotStored,
    /// The record is damaged, is encrypted with another key, or was written by a later version of
    /// idem. [`Report::unreadable`] says which.
    Unreadable,
    /// An attempt crashed, failed or [waits](Resumption::waits), and
    /// [`resume`](crate::Idempotency::resume) will try again.
    Waiting,
    /// The key has had no effect, and has been [closed](crate::status::Lookup::close_if_absent).
    Closed,
}

/// What a record holds. The scope is never among it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The record's id.
    pub id: RecordId,
    /// Where the key stands.
    pub state: State,
    /// How long the record has left.
    pub expires_in: Duration,
    /// The last attempt, until one completes.
    pub attempt: Option<LastAttempt>,
    /// The stored response. For [`State::NotStored`] it has only a status.
    pub response: Option<Response<Bytes>>,
    /// The latest [reply](crate::Attempt::reply) of a request that has yet to finish. It is final
    /// unless it is a 202.
    pub reply: Option<Response<Bytes>>,
    /// The cause, for [`State::Unreadable`].
    pub unreadable: Option<Unreadable>,
    /// With `on_crash = resume`, until the request completes, or is refused with its books closed.
    pub resumption: Option<Resumption>,
    /// Whether an effect has been in doubt for longer than `downstream_ttl`, so that only a
    /// [forced](super::Admin::force) retry or release repeats it.
    pub is_too_late: bool,
    keys: DownstreamKeys,
}

/// A [`call`](crate::Attempt::call), a `step_in` that writes, or a step with a downstream key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effect {
    /// The name of its step.
    pub name: String,
    /// Whether it has happened.
    pub state: EffectState,
    /// Whether it has an undo, which may have run.
    pub has_undo: bool,
    /// Whether its handler has said that it may stand in a request that fails.
    pub needs_no_undo: bool,
}

/// What a record says of an [`Effect`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EffectState {
    /// It was started, and no result of it is saved.
    InDoubt,
    /// It has happened.
    Done,
    /// Its undo has run.
    TakenBack,
}

impl Effect {
    fn of(Balance { name, state, fate }: Balance<'_>) -> Self {
        Self {
            name: name.into(),
            state: match (fate, state) {
                (Fate::TakenBack, _) => EffectState::TakenBack,
                (_, record::State::Done) => EffectState::Done,
                _ => EffectState::InDoubt,
            },
            has_undo: matches!(fate, Fate::UndoOwed | Fate::TakenBack),
            needs_no_undo: fate == Fate::MayStand,
        }
    }
}

/// What [`resume`](crate::Idempotency::resume) knows of a request.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resumption {
    /// What its handler is registered as.
    pub name: String,
    /// The attempts since a client last asked, that client's included, or since an operator retried
    /// it.
    pub tries: u32,
    /// For [`State::Waiting`]. Zero if it is due.
    pub next_try_in: Option<Duration>,
    /// The saved parameters, in order: JSON, or the bytes of a `Bytes`.
    pub parameters: Vec<Bytes>,
    /// How long it has been due with no process taking it, if that is why it is [`State::Unknown`].
    /// One still may.
    pub overdue: Option<Duration>,
    /// When its first attempt began, by the clock of the application that ran it.
    pub first_started_at: SystemTime,
    /// How the last attempt to end did so. `None` during the first, and if an earlier version of
    /// idem ran it.
    pub ended: Option<Ended>,
    /// Its application's [prefix](crate::Builder::prefix). `None` if only an earlier version of
    /// idem has run it.
    pub prefix: Option<String>,
    /// Whether it is being taken back, and so never goes forward again.
    pub is_undoing: bool,
    /// The undos that it has recorded, in the handler's order. They run last first.
    pub undos: Vec<SavedUndo>,
    /// What it waits for.
    pub waits: Vec<Wait>,
}

/// A [`wait_until`](crate::Attempt::wait_until) that has yet to find its answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// The name of its step.
    pub name: String,
    /// When its last look is due, by the clock of the application that ran it last.
    pub until: SystemTime,
}

impl Wait {
    fn all_of(contents: &Contents<'_>) -> Vec<Self> {
        let progress = contents.progress().unwrap_or_default();
        let began = progress.started_at.saturating_sub(progress.age);
        let waits = progress.steps.open_waits();
        let waits = waits.filter(|_| !contents.is_undoing()).map(|wait| Self {
            name: wait.name.into(),
            until: time(began.saturating_add(wait.until)),
        });
        waits.collect()
    }
}

/// An [undo](crate::Step::undo) that a handler has given.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedUndo {
    /// The undo's name, which for an effect's own undo is the effect's.
    pub name: String,
    /// Whether it is known to have run to its end.
    pub is_done: bool,
}

/// What an unfinished record says about its request.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LastAttempt {
    /// Counted from 1.
    pub number: u32,
    /// The idempotency key. It is empty in a failure with no saved parameters, which does not keep
    /// it.
    pub key: String,
    /// The request's method, or `once` for a job.
    pub method: String,
    /// The request's path, or a job's namespace.
    pub path: String,
    /// By the clock of the application that ran it.
    pub started_at: SystemTime,
    /// The saved steps, in order.
    pub steps: Vec<SavedStep>,
    /// The effects that have or may have happened, in order.
    pub effects: Vec<Effect>,
    /// Its application's [prefix](crate::Builder::prefix), which may be empty. `None` if an earlier
    /// version of idem did not record it.
    pub prefix: Option<String>,
    /// The [program](crate::Builder::program) that began it, if that has no prefix.
    pub program: Option<String>,
}

/// A [step](crate::Attempt::step) that is known to have happened.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedStep {
    /// The step's name.
    pub name: String,
    /// Its result as JSON. That follows a `~` if it has escapes for what JSON cannot say, or a `!`
    /// if no attempt can use it. It is empty if it could not be written, and `too large` if it did
    /// not fit.
    pub result: String,
}

impl Report {
    /// The key that this request's [`call`](crate::Attempt::call) of this name was given, for
    /// looking it up at another service. The call's undo has that of the name `"NAME (undo)"`.
    #[must_use]
    pub fn downstream_key(&self, name: &str) -> String {
        self.keys.get(name)
    }

    /// `None` for a claim that was given back, or a reservation: neither counts as a record.
    pub(super) fn of(id: RecordId, stored: &Stored) -> Option<Self> {
        let expires_in = stored.remaining;
        Self::read(id, stored).unwrap_or_else(|why| {
            let state = State::Unreadable;
            let unreadable = Some(why);
            Some(Self {
                id,
                state,
                expires_in,
                attempt: None,
                response: None,
                reply: None,
                unreadable,
                resumption: None,
                is_too_late: false,
                keys: DownstreamKeys::of_id(id),
            })
        })
    }

    fn read(id: RecordId, stored: &Stored) -> Result<Option<Self>, Unreadable> {
        let Some((contents, standing)) = settle::read(stored)? else {
            return Ok(None);
        };
        let (state, next_try_in) = match standing.shown() {
            Standing::Vacant => return Ok(None),
            Standing::Running(_) => (State::InProgress, None),
            Standing::Waiting(waiting) => (State::Waiting, Some(waiting.pause_left)),
            Standing::Unknown => (State::Unknown, None),
            Standing::Failed | Standing::LeftToClient(_) => (State::Failed, None),
            Standing::Completed => (State::Completed, None),
            Standing::NotStored => (State::NotStored, None),
            Standing::Closed => (State::Closed, None),
        };
        let response = contents
            .response()
            .map(|_| response::decode(stored.record.clone()))
            .transpose()?;
        let reply = contents.steps().replies().last();
        let reply = reply.map(|reply| response::decode(contents.completed_with(reply)));
        let history = history(&contents);
        let (prefix, program) = match contents.progress().unwrap_or_default().application {
            Application::Unrecorded => (history.prefix, None),
            Application::Prefix(prefix) => (Some(prefix), None),
            Application::Program(program) => (Some(""), Some(program)),
        };
        let books = Books::of(contents.steps());
        let attempt = contents.progress().map(|progress| LastAttempt {
            number: progress.attempt,
            key: progress.key.to_owned(),
            method: progress.method.to_owned(),
            path: progress.path.to_owned(),
            started_at: time(progress.started_at),
            steps: progress
                .steps
                .iter()
                .map(|(name, json)| SavedStep {
                    name: name.into(),
                    result: String::from_utf8_lossy(json).into(),
                })
                .collect(),
            effects: books.balances().into_iter().map(Effect::of).collect(),
            prefix: prefix.map(str::to_owned),
            program: program.map(str::to_owned),
        });
        let ended = match standing {
            Standing::Running(_) => history_at_claim(&contents).and_then(|claimed| claimed.ended),
            _ => history.ended,
        };
        let resumption = contents.resumption().map(|resumption| Resumption {
            name: resumption.name.to_owned(),
            tries: resumption.tries,
            next_try_in,
            parameters: (parameters::decode(resumption.parameters)
                .into_iter()
                .flatten())
            .map(|(_, bytes)| Bytes::copy_from_slice(bytes))
            .collect(),
            overdue: match standing {
                Standing::Waiting(waiting)
                    if state == State::Unknown && !waiting.is_at_its_end() =>
                {
                    Some(waiting.overdue)
                }
                _ => None,
            },
            first_started_at: time(history.first_started_at),
            ended,
            prefix: history.prefix.map(str::to_owned),
            is_undoing: resumption.is_undoing,
            undos: (books.undos())
                .map(|(name, is_done)| SavedUndo {
                    name: name.into(),
                    is_done,
                })
                .collect(),
            waits: Wait::all_of(&contents),
        });
        Ok(Some(Self {
            id,
            state,
            expires_in: stored.remaining,
            attempt,
            response,
            reply: reply.transpose()?,
            unreadable: None,
            resumption,
            is_too_late: settle::is_too_late(stored, &contents, super::now()),
            keys: DownstreamKeys {
                id,
                fingerprint: contents.keyed_fingerprint(),
                series: contents.series,
            },
        }))
    }
}

fn time(since_epoch: Duration) -> SystemTime {
    SystemTime::UNIX_EPOCH
        .checked_add(since_epoch)
        .unwrap_or(SystemTime::UNIX_EPOCH)
}
