//! Sends the commands that are ready together as one pipeline.
//!
//! Left to itself the client writes each command as it comes, and the system calls then cost both
//! ends more than the commands do. Nothing here waits for company, or for an earlier reply.

use redis::{Cmd, ErrorKind, Pipeline, RedisResult, Value, aio::MultiplexedConnection};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

const LARGEST_BATCH: usize = 256;

type Call = (Cmd, oneshot::Sender<RedisResult<Value>>);

/// Dropping it closes the connection.
pub(super) struct Batcher(mpsc::UnboundedSender<Call>);

impl Batcher {
    pub fn new(connection: MultiplexedConnection) -> Self {
        let (calls, queue) = mpsc::unbounded_channel();
        tokio::spawn(gather(connection, queue));
        Self(calls)
    }

    pub async fn send(&self, command: Cmd) -> RedisResult<Value> {
        let (reply, replied) = oneshot::channel();
        _ = self.0.send((command, reply));
        replied.await.unwrap_or_else(|_| Err((ErrorKind::Io, "the connection was closed").into()))
    }
}

async fn gather(connection: MultiplexedConnection, mut queue: mpsc::UnboundedReceiver<Call>) {
    let mut in_flight = JoinSet::new();
    while let Some(first) = queue.recv().await {
        // Lets the requests that are already runnable add their commands.
        tokio::task::yield_now().await;
        let size = LARGEST_BATCH.min(queue.len() + 1);
        let (mut pipeline, mut replies) = (Pipeline::with_capacity(size), Vec::with_capacity(size));
        for (command, reply) in
            std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok())).take(size)
        {
            pipeline.add_command(command);
            replies.push(reply);
        }

        let mut connection = connection.clone();
        in_flight.spawn(async move {
            match connection.send_packed_commands(&pipeline, 0, replies.len()).await {
                Ok(values) => {
                    replies.into_iter().zip(values).for_each(|(reply, value)| _ = reply.send(Ok(value)));
                }
                Err(error) => replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone()))),
            }
        });
        while in_flight.try_join_next().is_some() {}
    }
}
