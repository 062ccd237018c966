//! The operator's command.

mod args;
mod keys;
mod print;

use std::{
    io,
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use axum::{
    http::{HeaderMap, HeaderValue, header::CONTENT_TYPE},
    response::Response,
};
use clap::{CommandFactory, Parser, error::ErrorKind};
use futures_util::TryStreamExt;
use idem_runtime::{
    Idempotency,
    admin::{Admin, AdminError, Unreadable},
    store::{self, ConnectError, Finding, Severity, Topic},
};
use serde::de::IgnoredAny;

use self::{
    args::{Cli, Command, NewResponse, StateName},
    keys::Keys,
    print::Format,
};

/// An operator can wait longer than a request can.
const DEADLINE: Duration = Duration::from_secs(15);
const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum CommandError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Admin(#[from] AdminError),
    #[error("cannot read {0}: {1}")]
    BodyFile(PathBuf, io::Error),
    #[error("the body is not valid JSON ({0}): correct it, or give its Content-Type with --header")]
    BrokenJson(serde_json::Error),
    #[error("the store is not fit for use")]
    Unfit,
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    let usage = |message| Cli::command().error(ErrorKind::MissingRequiredArgument, message).exit();
    let url = match cli.url.clone() {
        None => usage("name the store with --url or IDEM_URL"),
        Some(url) if url.starts_with("memory:") => usage("only its own process can read a memory store"),
        Some(url) => url,
    };
    let keys =
        Keys::from_env().unwrap_or_else(|bad| Cli::command().error(ErrorKind::InvalidValue, bad).exit());
    match run(&url, &keys, cli).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(CommandError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {}", print::printable(&failure.to_string()));
            ExitCode::FAILURE
        }
    }
}

async fn run(url: &str, keys: &Keys, cli: Cli) -> Result<(), CommandError> {
    let format = if cli.json { Format::Json } else { Format::Text };
    let store = match (store::connect_existing(url).await, &cli.command) {
        (Err(ConnectError::Store(error)), Command::Check) => {
            return report(format, &[Finding::new(Topic::Reachability, Severity::Error, error.to_string())]);
        }
        (store, _) => store?,
    };
    // A cookie in a resolved response is there because the operator typed it.
    let admin = keys
        .add_to(Idempotency::builder(store))
        .prefix(cli.prefix)
        .store_deadline(DEADLINE)
        .replay_set_cookie(true)
        .build()
        .admin();

    let forced_if = |force| if force { admin.clone().force() } else { admin.clone() };
    let (id, downstream_keys) = match cli.command {
        Command::Check => return report(format, &admin.check().await),
        Command::List { state } => return list(&admin, state, format).await,
        Command::Inspect { target, downstream_keys } => (target.id(&admin)?, downstream_keys),
        Command::Release { target, force } => {
            let id = target.id(&admin)?;
            forced_if(force).release(id).await?;
            let Some(report) = admin.inspect(id).await? else { return Ok(format.absent(id)?) };
            return Ok(format.record(&report, &[])?);
        }
        Command::Resolve { target, response, force } => {
            let id = target.id(&admin)?;
            forced_if(force).resolve(id, build(response)?).await?;
            (id, Vec::new())
        }
    };
    Ok(format.record(&admin.inspect(id).await?.ok_or(AdminError::NotFound)?, &downstream_keys)?)
}

fn report(format: Format, findings: &[Finding]) -> Result<(), CommandError> {
    findings.iter().try_for_each(|finding| format.finding(finding))?;
    if findings.iter().any(|finding| finding.severity == Severity::Error) {
        Err(CommandError::Unfit)
    } else {
        Ok(())
    }
}

async fn list(admin: &Admin, state: Option<StateName>, format: Format) -> Result<(), CommandError> {
    let (mut batches, mut scanned, mut listed, mut reported) = (admin.list(), 0, 0, Instant::now());
    let mut sealed = 0;
    while let Some(batch) = batches.try_next().await? {
        scanned += batch.len();
        sealed += batch.iter().filter(|record| record.unreadable == Some(Unreadable::Sealed)).count();
        for record in batch.iter().filter(|record| state.is_none_or(|state| state == record.state.into())) {
            format.row(record)?;
            listed += 1;
        }
        if reported.elapsed() >= PROGRESS_PERIOD {
            eprintln!("{listed} of {scanned} records so far");
            reported = Instant::now();
        }
    }
    if sealed > 0 {
        eprintln!(
            "warning: no key in IDEM_ENCRYPTION_KEYS opens {sealed} of them, so their state is `unreadable`"
        );
    }
    eprintln!("{listed} of {scanned} records");
    Ok(())
}

fn build(new: NewResponse) -> Result<Response, CommandError> {
    let body = match new.body_file {
        Some(path) => std::fs::read(&path).map_err(|error| CommandError::BodyFile(path, error))?,
        None => new.body.unwrap_or_default().into_bytes(),
    };
    let mut headers = HeaderMap::from_iter(new.headers);
    if !headers.contains_key(CONTENT_TYPE) {
        match (serde_json::from_slice::<IgnoredAny>(&body), body.trim_ascii_start()) {
            (Ok(_), _) => _ = headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json")),
            // A slip of the shell's quoting would be replayed until the record expires.
            (Err(error), [b'{' | b'[', ..]) => return Err(CommandError::BrokenJson(error)),
            (Err(_), _) => {}
        }
    }
    let mut response = Response::new(body.into());
    (*response.status_mut(), *response.headers_mut()) = (new.status, headers);
    Ok(response)
}
