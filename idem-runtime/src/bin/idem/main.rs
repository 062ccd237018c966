//! The operator's command.

mod all;
mod args;
mod error;
mod filter;
mod keys;
mod next;
mod print;
mod scan;

use std::{io, process::ExitCode, time::Duration};

use axum::{
    http::{HeaderMap, HeaderValue, header::CONTENT_TYPE},
    response::Response,
};
use clap::{CommandFactory, Parser, error::ErrorKind};
use idem_runtime::{
    Idempotency,
    admin::{Admin, AdminError, Resumption},
    store::{self, ConnectError, Finding, Severity, Topic},
};
use serde::de::IgnoredAny;

use self::{
    all::Change,
    args::{Cli, Command, NewResponse, Requests},
    error::CommandError,
    keys::Keys,
    print::Format,
};

/// An operator can wait longer than a request can.
const DEADLINE: Duration = Duration::from_secs(15);

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    let usage = |message| {
        Cli::command()
            .error(ErrorKind::MissingRequiredArgument, message)
            .exit()
    };
    let url = match cli.url.clone() {
        None => usage("name the store with --url or IDEM_URL"),
        Some(url) if url.starts_with("memory:") => {
            usage("only its own process can read a memory store")
        }
        Some(url) => url,
    };
    let keys = Keys::from_env()
        .unwrap_or_else(|bad| Cli::command().error(ErrorKind::InvalidValue, bad).exit());
    match run(&url, &keys, cli).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(CommandError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            ExitCode::SUCCESS
        }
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
            return report(
                format,
                &[Finding::new(
                    Topic::Reachability,
                    Severity::Error,
                    error.to_string(),
                )],
            );
        }
        (store, _) => store?,
    };
    // A cookie in a resolved response is there because the operator typed it.
    let admin = keys
        .add_to(Idempotency::builder(store))
        .prefix(&cli.prefix)
        .store_deadline(DEADLINE)
        .replay_set_cookie(true)
        .build()
        .admin();

    let change =
        async |change, requests| settle(&admin, change, requests, &cli.prefix, format).await;
    let (id, downstream_keys) = match cli.command {
        Command::Check => return report(format, &admin.check().await),
        Command::List { state, filter } => return scan::list(&admin, state, &filter, format).await,
        Command::Retry { requests, force } => {
            return change(Change::Retry { force }, requests).await;
        }
        Command::Undo { requests, force } => return change(Change::Undo { force }, requests).await,
        Command::Release { requests, force } => {
            return change(Change::Release { force }, requests).await;
        }
        Command::Erase { target } => {
            let id = target.id(&admin)?;
            admin.erase(id).await?;
            (id, Vec::new())
        }
        Command::Inspect {
            target,
            downstream_keys,
        } => (target.id(&admin)?, downstream_keys),
        Command::Resolve {
            target,
            response,
            force,
        } => {
            let id = target.id(&admin)?;
            let admin = if force {
                admin.clone().force()
            } else {
                admin.clone()
            };
            admin.resolve(id, build(response)?).await?;
            (id, Vec::new())
        }
    };
    Ok(format.record(
        &admin.inspect(id).await?.ok_or(AdminError::NotFound)?,
        &downstream_keys,
    )?)
}

async fn settle(
    admin: &Admin,
    change: Change,
    requests: Requests,
    prefix: &str,
    format: Format,
) -> Result<(), CommandError> {
    if requests.all {
        return all::change_all(admin, change, &requests, prefix, format).await;
    }
    let id = requests.target.id(admin)?;
    let dropped = match change {
        Change::Release { force: true } => admin
            .inspect(id)
            .await?
            .and_then(|before| before.resumption),
        _ => None,
    };
    change.make(admin, id).await?;
    dropped.iter().for_each(say_what_was_dropped);
    Ok(match admin.inspect(id).await? {
        Some(report) => format.record(&report, &[]),
        None => format.absent(id),
    }?)
}

fn report(format: Format, findings: &[Finding]) -> Result<(), CommandError> {
    findings
        .iter()
        .try_for_each(|finding| format.finding(finding))?;
    if findings
        .iter()
        .any(|finding| finding.severity == Severity::Error)
    {
        Err(CommandError::Unfit)
    } else {
        Ok(())
    }
}

/// `release --force` has dropped what may be the only copy of a request.
fn say_what_was_dropped(dropped: &Resumption) {
    let name = print::printable(&dropped.name);
    eprintln!(
        "warning: nothing will resume this request of `{name}` now, and only its client can run it again"
    );
    for parameter in print::parameters(dropped) {
        eprintln!(
            "dropped the saved parameter {}",
            print::printable(&parameter)
        );
    }
}

fn build(new: NewResponse) -> Result<Response, CommandError> {
    let body = match new.body_file {
        Some(path) => std::fs::read(&path).map_err(|error| CommandError::BodyFile(path, error))?,
        None => new.body.unwrap_or_default().into_bytes(),
    };
    let mut headers = HeaderMap::from_iter(new.headers);
    if !headers.contains_key(CONTENT_TYPE) {
        match (
            serde_json::from_slice::<IgnoredAny>(&body),
            body.trim_ascii_start(),
        ) {
            (Ok(_), _) => {
                _ = headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            }
            // A slip of the shell's quoting would be replayed until the record expires.
            (Err(error), [b'{' | b'[', ..]) => return Err(CommandError::BrokenJson(error)),
            (Err(_), _) => {}
        }
    }
    let mut response = Response::new(body.into());
    (*response.status_mut(), *response.headers_mut()) = (new.status, headers);
    Ok(response)
}
