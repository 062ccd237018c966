//! How a step's database fails.

use std::{error::Error, fmt, iter::successors};

use axum::BoxError;

use crate::format::{record::Unreadable, row::UnreadableRow};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("no transaction could be begun: {0}")]
    Begin(#[source] Cause),
    #[error("its transaction failed, or its commit was not confirmed: {0}")]
    Commit(#[source] Cause),
    /// On MySQL the row and the commit are one call, so this may be a commit whose answer was lost.
    #[error("its transaction failed, or its commit was not confirmed: {0}")]
    Insert(#[source] Cause),
    #[error("it was no longer open when the body returned: {0}")]
    Ended(#[source] Cause),
    #[error("another attempt has committed it")]
    Rival,
    #[error("idem_steps could not be read: {0}")]
    Look(#[source] Cause),
    #[error("idem_steps could not be read ({0}){1}")]
    Table(#[source] Cause, Creation),
    #[error(
        "a new connection, outside any request, must say where idem_steps is, and none could be had ({0}): leave room for one beyond the pool, and let the pool's hooks succeed with no tenant"
    )]
    Afresh(#[source] Cause),
    #[error(
        "a new connection has no default schema or database for idem_steps: name one in the pool's URL"
    )]
    NoSchema,
    #[error(transparent)]
    Row(#[from] UnreadableRow),
    #[error(transparent)]
    Record(#[from] Unreadable),
}

/// What became of the try to create the table.
#[derive(Debug)]
pub(crate) struct Creation(pub Option<Cause>);

impl fmt::Display for Creation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(cause) = &self.0 {
            write!(f, " or created ({cause})")?;
        }
        f.write_str(
            ": run `Dialect::schema` as a migration, and grant the application SELECT, INSERT, UPDATE and DELETE on it",
        )
    }
}

/// A library's error. It displays with its sources, since some libraries say only "db error"
/// themselves.
#[derive(Debug)]
pub(crate) struct Cause(BoxError);

impl From<BoxError> for Cause {
    fn from(error: BoxError) -> Self {
        Self(error)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.0.to_string();
        for source in
            successors(self.0.source(), |source| (*source).source()).map(ToString::to_string)
        {
            if !text.contains(&source) {
                text = format!("{text}: {source}");
            }
        }
        // A database may quote a user's text, which must not start a line of the log.
        f.write_str(&text.replace(char::is_control, " "))
    }
}

impl Error for Cause {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}
