//! Why the command exits with 1.

use std::{io, path::PathBuf};

use idem_runtime::{admin::AdminError, store::ConnectError};

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Admin(#[from] AdminError),
    #[error("stopped part of the way, so run it again: {0}")]
    Interrupted(AdminError),
    #[error("nothing was changed")]
    NotConfirmed,
    #[error(
        "no request was chosen, and some are out of reach: check --prefix and IDEM_ENCRYPTION_KEYS"
    )]
    NothingInReach,
    #[error(
        "{0} unfinished records cannot be read, so this list may be short: see `idem list --state unreadable`"
    )]
    Unreadable(usize),
    #[error("cannot read {0}: {1}")]
    BodyFile(PathBuf, io::Error),
    #[error("the body is not valid JSON ({0}): correct it, or give its Content-Type with --header")]
    BrokenJson(serde_json::Error),
    #[error("the store is not fit for use")]
    Unfit,
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}
