//! Asks the sentinels where the primary is.

use std::{collections::HashMap, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use redis::{ConnectionInfo, ErrorKind, RedisError, RedisResult, aio::MultiplexedConnection};
use tokio::time::timeout;

use super::{dial, url};

const PATIENCE: Duration = Duration::from_secs(1);
/// How long the others get once one has answered, since the quickest may be out of date.
const GRACE: Duration = Duration::from_millis(50);

pub(super) struct Sentinels {
    nodes: Vec<Node>,
    name: String,
    primary: ConnectionInfo,
    /// The newest answer so far. A sentinel that was cut off must not lead back to an old primary.
    newest: Mutex<Option<Answer>>,
}

struct Node {
    info: ConnectionInfo,
    connection: Mutex<Option<MultiplexedConnection>>,
}

#[derive(Clone)]
struct Answer {
    epoch: u64,
    address: (String, u16),
}

impl Sentinels {
    pub fn new(sentinels: Vec<ConnectionInfo>, name: String, primary: ConnectionInfo) -> Self {
        let nodes = sentinels.into_iter().map(|info| Node { info, connection: Mutex::default() }).collect();
        Self { nodes, name, primary, newest: Mutex::default() }
    }

    pub async fn primary(&self) -> RedisResult<ConnectionInfo> {
        let mut asking: FuturesUnordered<_> = self.nodes.iter().map(|node| node.ask(&self.name)).collect();
        let (mut answers, mut error) =
            (Vec::new(), RedisError::from((ErrorKind::Io, "no sentinel answered")));
        while let Ok(Some(reply)) =
            timeout(if answers.is_empty() { PATIENCE } else { GRACE }, asking.next()).await
        {
            match reply {
                Ok(answer) => answers.push(answer),
                Err(cause) => error = cause,
            }
        }
        let mut newest = self.newest.lock();
        // A majority overrules memory, for sentinels that were set up afresh and count from zero.
        if answers.len() * 2 > self.nodes.len() {
            *newest = None;
        }
        *newest = newest.take().into_iter().chain(answers).max_by_key(|answer| answer.epoch);
        newest.clone().map(|answer| url::moved(&self.primary, answer.address)).ok_or(error)
    }
}

impl Node {
    async fn ask(&self, name: &str) -> RedisResult<Answer> {
        // Put back only after an answer, so a dead connection is never used twice.
        let kept = self.connection.lock().take();
        let mut connection = match kept {
            Some(connection) => connection,
            None => dial::single(self.info.clone()).await?,
        };
        let fields: HashMap<String, String> =
            redis::cmd("SENTINEL").arg("MASTER").arg(name).query_async(&mut connection).await?;
        *self.connection.lock() = Some(connection);

        let answer = || {
            let address = (fields.get("ip")?.clone(), fields.get("port")?.parse().ok()?);
            Some(Answer { epoch: fields.get("config-epoch")?.parse().ok()?, address })
        };
        answer().ok_or_else(|| (ErrorKind::Parse, "a sentinel gave no address for the primary").into())
    }
}
