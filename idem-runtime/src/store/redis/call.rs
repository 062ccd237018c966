//! One command on its way to Redis, and the ways in which it fails.

use std::sync::Arc;

use redis::{Cmd, ErrorKind, RedisError, ServerErrorKind};

use crate::store::{Record, StoreError};

/// Every command of the store is safe to send twice.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub words: &'a [&'a [u8]],
    pub to: To<'a>,
    pub wait: Wait,
    /// Whether it follows an ASK, to a Cluster node that is importing its slot.
    pub asking: bool,
}

/// Which primary of a Cluster gets a call.
#[derive(Clone, Copy)]
pub(super) enum To<'a> {
    Key(&'a [u8]),
    Slot(u16),
}

/// Whether a call's reply waits for replicas, and what it does while they are known to be missing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    No,
    /// It is refused: a claim that nobody can use would only have to be given back.
    OrRefuse,
    /// It is written, and reported as in doubt: an outcome is better on the primary than nowhere.
    OrDoubt,
}

impl Wait {
    /// For a write of `record` over another.
    pub fn of(record: &Record) -> Self {
        if record.revision().is_claim() {
            Self::OrRefuse
        } else {
            Self::OrDoubt
        }
    }
}

impl<'a> Call<'a> {
    pub fn new(words: &'a [&'a [u8]], to: To<'a>) -> Self {
        Self {
            words,
            to,
            wait: Wait::No,
            asking: false,
        }
    }

    pub fn waiting(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    pub fn command(&self) -> Cmd {
        let size = self.words.iter().map(|word| word.len()).sum();
        let mut command = Cmd::with_capacity(self.words.len(), size);
        for word in self.words {
            command.arg(*word);
        }
        command
    }
}

#[derive(Debug, Clone)]
pub(super) struct CallError {
    pub cause: Cause,
    /// Whether the command may have been carried out.
    pub in_doubt: bool,
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Cause {
    /// The server answered with an error.
    #[error(transparent)]
    Refused(RedisError),
    /// The connection could not be made, or broke.
    #[error(transparent)]
    Connection(RedisError),
    #[error(
        "{0}. Name its authority in SSL_CERT_FILE or, to trust any certificate, end the URL with #insecure"
    )]
    Untrusted(RedisError),
    #[error("{0}. Connect by a name that its certificate has")]
    Misnamed(RedisError),
    #[error("the credentials for Redis could not be had: {0}")]
    NoCredentials(Arc<dyn std::error::Error + Send + Sync>),
    #[error("the connection to Redis was closed")]
    Closed,
    #[error("Redis did not answer in time")]
    Silent,
    /// The client's own error would quote the reply, which may be a response body.
    #[error("Redis gave a reply of an unexpected shape")]
    Malformed,
    #[error("Redis refuses WAIT, which `replicas` needs: {0}")]
    WaitRefused(RedisError),
    #[error("{confirmed} replicas have the latest write, and idem waits for {wanted}")]
    TooFewReplicas { confirmed: i64, wanted: u16 },
    #[error("no node of the Cluster serves slot {0}")]
    Unassigned(u16),
    #[error("the nodes of the Cluster do not agree on which of them serves slot {0}")]
    Disputed(u16),
    #[error("this Redis is not a Cluster: write redis:// for redis+cluster://")]
    NotACluster,
    #[error("this Cluster node knows of no slots: it has left its Cluster, or has yet to join one")]
    NoSlots,
}

impl Cause {
    pub fn of_dial(error: RedisError) -> Self {
        // The client passes on only the text of rustls's error.
        match error.to_string().split_once("invalid peer certificate: ") {
            Some((_, why))
                if why.contains("not valid for name") || why.contains("NotValidForName") =>
            {
                Self::Misnamed(error)
            }
            Some(_) => Self::Untrusted(error),
            None => Self::Connection(error),
        }
    }

    pub fn not_applied(self) -> CallError {
        CallError {
            cause: self,
            in_doubt: false,
        }
    }

    pub fn in_doubt(self) -> CallError {
        CallError {
            cause: self,
            in_doubt: true,
        }
    }
}

impl From<RedisError> for CallError {
    fn from(error: RedisError) -> Self {
        match error.code() {
            Some(_) => Cause::Refused(error).not_applied(),
            None => Cause::Connection(error).in_doubt(),
        }
    }
}

impl CallError {
    /// Adds the doubt that an earlier try of the same call left.
    pub fn after(self, in_doubt: bool) -> Self {
        Self {
            in_doubt: self.in_doubt || in_doubt,
            ..self
        }
    }

    pub fn refusal(&self) -> Option<&RedisError> {
        match &self.cause {
            Cause::Refused(error) => Some(error),
            _ => None,
        }
    }

    pub fn is(&self, kind: ServerErrorKind) -> bool {
        self.refusal()
            .is_some_and(|error| error.kind() == ErrorKind::Server(kind))
    }

    /// Whether the server lacks the command, or this user lacks the right to it.
    pub fn is_not_allowed(&self) -> bool {
        self.is(ServerErrorKind::NoPerm) || self.is(ServerErrorKind::ResponseError)
    }

    pub fn is_full(&self) -> bool {
        self.refusal().and_then(RedisError::code) == Some("OOM")
    }

    pub fn is_silence(&self) -> bool {
        match &self.cause {
            Cause::Connection(error) => error.is_timeout(),
            cause => matches!(cause, Cause::Silent),
        }
    }

    /// Whether a new connection to the same address might do better.
    pub fn blames_connection(&self) -> bool {
        matches!(
            self.cause,
            Cause::Connection(_) | Cause::Closed | Cause::WaitRefused(_)
        ) || self.is(ServerErrorKind::ReadOnly)
            || self.is(ServerErrorKind::MasterDown)
            || matches!(
                self.refusal().and_then(RedisError::code),
                Some("NOAUTH" | "WRONGPASS")
            )
    }

    /// Whether another node might do better. Any node would say that a script or a right is
    /// missing.
    pub fn blames_node(&self) -> bool {
        !(self.is(ServerErrorKind::NoScript) || self.is(ServerErrorKind::NoPerm) || self.is_full())
    }
}

impl From<CallError> for StoreError {
    fn from(CallError { cause, in_doubt }: CallError) -> Self {
        let cause: axum::BoxError = match cause {
            Cause::Refused(error) | Cause::Connection(error) => error.into(),
            cause => cause.into(),
        };
        if in_doubt {
            Self::new(cause)
        } else {
            Self::not_applied(cause)
        }
    }
}
