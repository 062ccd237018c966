//! Follows the primary that the sentinels name.
//!
//! A replaced primary takes writes for seconds more, and then loses them. So every sentinel is
//! asked all the time, and calls wait while one of them is promoting a replica.

mod view;

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use futures_util::{
    Stream, StreamExt,
    future::{Either, select},
    stream,
};
use parking_lot::Mutex;
use redis::{ConnectionInfo, FromRedisValue, Value};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use self::view::{Answer, View};
use super::{
    call::{Call, CallError, Cause, To},
    dial::{Node, Replicas, Terms},
    link::Link,
};

/// A sentinel takes at least twice this from the start of a failover to the promotion.
const POLL: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Group {
    pub sentinels: Vec<ConnectionInfo>,
    pub name: String,
    /// Everything but the primary's host and port, which the sentinels give.
    pub settings: ConnectionInfo,
}

pub(super) struct Sentinel {
    group: Group,
    terms: Terms,
    follower: Mutex<Option<(watch::Receiver<Primary>, AbortOnDropHandle<()>)>>,
}

#[derive(Clone)]
enum Primary {
    /// It is about to be named.
    Awaited,
    At(Arc<Link>),
    Unknown(Cause),
}

impl Sentinel {
    /// It connects at its first call.
    pub fn new(group: Group, terms: Terms) -> Self {
        Self {
            group,
            terms,
            follower: Mutex::default(),
        }
    }

    pub async fn call(&self, call: &Call<'_>) -> Result<Value, CallError> {
        let mut in_doubt = false;
        loop {
            let mut primary = self.primary();
            let now = primary.borrow_and_update().clone();
            match now {
                Primary::Awaited => _ = primary.changed().await,
                Primary::Unknown(cause) => return Err(CallError { cause, in_doubt }),
                // The change is looked at first: a reply from a replaced primary is worth nothing.
                Primary::At(link) => {
                    match select(pin!(primary.changed()), pin!(link.call(call))).await {
                        Either::Left(_) => in_doubt = true,
                        Either::Right((result, _)) => {
                            return result.map_err(|failure| failure.after(in_doubt));
                        }
                    }
                }
            }
        }
    }

    /// The follower is started again if its runtime has ended.
    fn primary(&self) -> watch::Receiver<Primary> {
        let mut follower = self.follower.lock();
        follower.take_if(|(primary, _)| primary.has_changed().is_err());
        let start = || {
            let (sender, primary) = watch::channel(Primary::Awaited);
            (
                primary,
                AbortOnDropHandle::new(tokio::spawn(follow(
                    self.group.clone(),
                    self.terms.clone(),
                    sender,
                ))),
            )
        };
        follower.get_or_insert_with(start).0.clone()
    }
}

async fn follow(group: Group, terms: Terms, primary: watch::Sender<Primary>) {
    let polls = group.sentinels.iter().enumerate().map(|(index, info)| {
        Box::pin(
            poll(
                Link::new(
                    info.clone(),
                    Terms {
                        replicas: Replicas::NONE,
                        ..Terms::default()
                    },
                ),
                group.name.clone(),
            )
            .map(move |answer| (index, answer)),
        )
    });
    let mut answers = stream::select_all(polls);
    let mut view = View::new(group.sentinels.len());
    let mut unheard = (0..group.sentinels.len()).collect::<Vec<_>>();
    let mut followed = None;

    while let Some((index, answer)) = answers.next().await {
        let now = Instant::now();
        let failure = answer.as_ref().err().cloned();
        view.hear(index, answer.ok(), now);
        // The quickest to answer may be out of date.
        unheard.retain(|other| *other != index);
        if !unheard.is_empty() {
            continue;
        }
        let Some(node) = view.primary() else {
            primary.send_replace(Primary::Unknown(failure.unwrap_or(Cause::Silent)));
            continue;
        };
        if followed.take_if(|(old, _)| old != node).is_some() {
            tracing::warn!(primary = %node, "following a Redis failover");
        }
        let (_, link) = followed.get_or_insert_with(|| {
            (
                node.clone(),
                Link::new(node.with(&group.settings), terms.clone()),
            )
        });
        let next = if view.is_promoting(now) {
            Primary::Awaited
        } else {
            Primary::At(link.clone())
        };
        primary.send_if_modified(
            |current| match (std::mem::replace(current, next), &*current) {
                (Primary::At(old), Primary::At(new)) => !Arc::ptr_eq(&old, new),
                (Primary::Awaited, Primary::Awaited) => false,
                _ => true,
            },
        );
    }
}

/// One sentinel's answers, so that a slow one delays no other.
fn poll(link: Arc<Link>, name: String) -> impl Stream<Item = Result<Answer, Cause>> {
    stream::unfold(
        (link, name, Duration::ZERO, None),
        async |(link, name, pause, before)| {
            sleep(pause).await;
            let answer = timeout(PATIENCE, ask(&link, &name, before.clone()))
                .await
                .unwrap_or(Err(Cause::Silent));
            let latest = answer.clone().ok().or(before);
            Some((answer, (link, name, POLL, latest)))
        },
    )
}

async fn ask(link: &Arc<Link>, name: &str, before: Option<Answer>) -> Result<Answer, Cause> {
    let fields: HashMap<String, String> = query(link, "MASTER", name).await?;
    let field = |name: &str| fields.get(name).map_or("", String::as_str);
    let number = |name: &str| field(name).parse::<u64>().map_err(|_| Cause::Malformed);

    let state = field("failover-state");
    // Until every replica follows, the leader pairs the new epoch with the old address.
    let (host, port) = match state {
        "reconf_slaves" | "update_config" => {
            match (query(link, "GET-MASTER-ADDR-BY-NAME", name).await, before) {
                // This user may not ask, so calls go on waiting.
                (Err(Cause::Refused(_)), Some(before)) => {
                    return Ok(Answer {
                        promoting: true,
                        ..before
                    });
                }
                (address, _) => address?,
            }
        }
        _ => (
            field("ip").to_owned(),
            number("port")?.try_into().map_err(|_| Cause::Malformed)?,
        ),
    };
    let promoting = match state {
        // An election may yet be lost, but a planned failover holds none.
        "wait_start" => field("flags").contains("force_failover"),
        state => matches!(
            state,
            "select_slave" | "send_slaveof_noone" | "wait_promotion"
        ),
    };
    Ok(Answer {
        epoch: number("config-epoch")?,
        primary: Node { host, port },
        promoting,
    })
}

async fn query<T: FromRedisValue>(
    link: &Arc<Link>,
    subcommand: &str,
    name: &str,
) -> Result<T, Cause> {
    let words = [b"SENTINEL", subcommand.as_bytes(), name.as_bytes()];
    let reply = link
        .call(&Call::new(&words, To::Slot(0)))
        .await
        .map_err(|failure| failure.cause)?;
    T::from_redis_value(reply).map_err(|_| Cause::Malformed)
}
