//! The command line.

use std::path::PathBuf;

use axum::http::{HeaderName, HeaderValue, StatusCode};
use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use idem_runtime::{
    Global, RecordId,
    admin::{Admin, AdminError, State},
};

use crate::filter::Filter;

/// Looks up idempotency keys, and settles those whose outcome is unknown.
///
/// Exits with 0 on success, 1 if a record is absent, a change is refused or a check fails, and 2
/// for a mistake on the command line.
///
/// If records are encrypted, put the keys in IDEM_ENCRYPTION_KEYS, with commas between them: each
/// as 64 hexadecimal digits, or in base64. The first encrypts what the command writes.
#[expect(clippy::doc_markdown, reason = "it is help text")]
#[derive(Parser)]
#[command(name = "idem", version)]
pub struct Cli {
    /// The store, as the application connects to it
    #[arg(long, env = "IDEM_URL", hide_env_values = true, global = true)]
    pub url: Option<String>,
    /// The application's prefix, if its builder sets one
    #[arg(
        long,
        env = "IDEM_PREFIX",
        default_value = "",
        hide_default_value = true,
        global = true
    )]
    pub prefix: String,
    /// Print one JSON object on each line
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show one record, and the commands that would settle it
    Inspect {
        #[command(flatten)]
        target: Target,
        /// Also show the downstream key of this name, to look up at another service
        #[arg(long = "downstream-key", value_name = "NAME")]
        downstream_keys: Vec<String>,
    },
    /// Show every record, as it is found
    List {
        /// Only records in this state
        #[arg(long)]
        state: Option<StateName>,
        #[command(flatten)]
        filter: Filter,
    },
    /// Have a live process finish a request with `on_crash = resume` that was given up, is
    /// half done or is waiting
    #[command(mut_group("record", |group| group.arg("all")))]
    Retry {
        #[command(flatten)]
        requests: Requests,
        /// Also repeat an effect or an undo that has been in doubt for longer than `downstream_ttl`.
        /// Look for it at the other service first
        #[arg(long, conflicts_with = "all")]
        force: bool,
    },
    /// Have a live process take such a request back, with its undos. --all leaves those that are
    /// still waiting
    #[command(mut_group("record", |group| group.arg("all")))]
    Undo {
        #[command(flatten)]
        requests: Requests,
        /// Also say that you have seen to each effect with no undo that can run
        #[arg(long, conflicts_with = "all")]
        force: bool,
    },
    /// Say that the effect did not happen, so that the client's retry runs. It skips the steps that
    /// were saved
    #[command(mut_group("record", |group| group.arg("all")))]
    Release {
        #[command(flatten)]
        requests: Requests,
        /// Also drop a request's saved parameters, or a record that is damaged, and let an effect
        /// be repeated that has been in doubt for longer than `downstream_ttl`. With --all it
        /// repeats no such effect, and also takes the requests whose application an earlier version
        /// of idem did not record
        #[arg(long)]
        force: bool,
    },
    /// Say that the effect did happen, and store the response that retries get. This is final
    Resolve {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        response: NewResponse,
        /// Also if the record is damaged
        #[arg(long)]
        force: bool,
    },
    /// Drop a completed record's response. Retries get `response_not_stored`, and nothing runs
    /// again
    Erase {
        #[command(flatten)]
        target: Target,
    },
    /// Check that the store answers, and that its setup cannot lose records
    Check,
}

#[derive(Args)]
#[command(mut_group("Filter", |group| group.conflicts_with_all(["id", "key"])))]
pub struct Requests {
    #[command(flatten)]
    pub target: Target,
    /// Every such request of the application that has this --prefix. It first shows how many each
    /// route has, and in a terminal it then asks
    #[arg(long, conflicts_with = "namespace")]
    pub all: bool,
    #[command(flatten)]
    pub filter: Filter,
    /// With --all, list the requests and change nothing
    #[arg(long, conflicts_with_all = ["id", "key"])]
    pub dry_run: bool,
    /// With --all, do not ask
    #[arg(long, conflicts_with_all = ["id", "key", "dry_run"])]
    pub yes: bool,
}

#[derive(Args)]
#[command(group(ArgGroup::new("record").required(true).args(["id", "key"])))]
#[command(group(ArgGroup::new("owner").args(["scope", "global"]).requires("key").conflicts_with("id")))]
pub struct Target {
    /// The record's id, from a log or an `outcome_unknown` response
    id: Option<RecordId>,
    /// The idempotency key, without quotes, and once if a proxy folded it. Repeat the flag for each
    /// part of a tuple
    #[arg(long, requires = "owner", allow_hyphen_values = true)]
    key: Vec<String>,
    /// Whose key it is. Repeat it for each part of a tuple
    #[arg(long, allow_hyphen_values = true)]
    scope: Vec<String>,
    /// The endpoint has `scope = global`
    #[arg(long)]
    global: bool,
    /// The endpoint's namespace, if it has one
    #[arg(long, conflicts_with = "id")]
    namespace: Option<String>,
}

impl Target {
    pub fn id(&self, admin: &Admin) -> Result<RecordId, AdminError> {
        let namespace = self.namespace.as_deref().unwrap_or_default();
        let key = &self.key[..];
        match self.id {
            Some(id) => Ok(id),
            None if self.global => admin.record_id(namespace, Global, key),
            None => admin.record_id(namespace, &self.scope[..], key),
        }
    }
}

#[derive(Args)]
pub struct NewResponse {
    /// The response's status, or 200 for a job
    #[arg(long, value_parser = status)]
    pub status: StatusCode,
    /// A header, as "Name: value". A body that is JSON gets its Content-Type unasked
    #[arg(long = "header", value_parser = header)]
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// The response's body
    #[arg(long, allow_hyphen_values = true)]
    pub body: Option<String>,
    /// A file that holds the response's body
    #[arg(long, conflicts_with = "body")]
    pub body_file: Option<PathBuf>,
}

fn status(text: &str) -> Result<StatusCode, &'static str> {
    let status = text
        .parse()
        .ok()
        .filter(|status: &StatusCode| (200..600).contains(&status.as_u16()));
    status.ok_or("expected a number from 200 to 599")
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parsed = text
        .split_once(':')
        .and_then(|(name, value)| Some((name.parse().ok()?, value.trim().parse().ok()?)));
    parsed.ok_or("expected \"Name: value\"")
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum StateName {
    InProgress,
    Waiting,
    Unknown,
    Failed,
    Completed,
    NotStored,
    Closed,
    Unreadable,
}

impl From<State> for StateName {
    fn from(state: State) -> Self {
        match state {
            State::InProgress => Self::InProgress,
            State::Waiting => Self::Waiting,
            State::Unknown => Self::Unknown,
            State::Failed => Self::Failed,
            State::Completed => Self::Completed,
            State::NotStored => Self::NotStored,
            State::Closed => Self::Closed,
            _ => Self::Unreadable,
        }
    }
}
