//! Tries on each primary what a first request does, so that a set-up which cannot work says so at
//! once.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::join_all;
use redis::{ServerErrorKind, Value};
use tokio::time::timeout;

use super::{
    RedisStore,
    call::{Call, CallError, Cause, To, Wait},
    cluster::Slots,
    dial::{Node, Replicas},
    health::{Info, NO_WAIT, TRY_WAIT},
    scripts::{READ, REPLACE, key},
};
use crate::{
    format::id::RecordId,
    store::{Finding, Severity, StoreError, Topic},
};

/// For each of a primary's two trials: without replicas, and with them.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Examination {
    pub findings: Vec<Finding>,
    /// Errors of some shards of a Cluster that is mending. They must not keep an application from
    /// serving the others.
    pub passing: Vec<Finding>,
}

pub(super) enum Survey {
    Server(Info),
    Cluster(Slots),
}

impl RedisStore {
    pub(super) async fn examine(&self) -> Result<Examination, StoreError> {
        Ok(match self.survey().await? {
            Survey::Cluster(slots) => self.examine_cluster(&slots).await,
            Survey::Server(info) => {
                let findings = self.examine_primary(&key(RecordId::random()), info).await?;
                Examination {
                    findings,
                    passing: Vec::new(),
                }
            }
        })
    }

    /// Finds out what is behind the address, since a plain URL may name one node of a Cluster.
    pub(super) async fn survey(&self) -> Result<Survey, CallError> {
        if let Some(slots) = self.topology.slots().await? {
            return Ok(Survey::Cluster(slots));
        }
        let info = self.info(To::Slot(0)).await?;
        // A proxy, or a Cluster of one shard, serves every key at this address. Others redirect.
        if info.may_be_in_a_cluster() {
            let keys = (0..=u8::MAX).map(|byte| key(RecordId::from_bytes([byte; 16])));
            _ = timeout(
                PATIENCE,
                join_all(keys.map(async |key| self.get(&key).await)),
            )
            .await;
            _ = timeout(PATIENCE, self.topology.follow_only_shard()).await;
        }
        Ok(self
            .topology
            .slots()
            .await?
            .map_or(Survey::Server(info), Survey::Cluster))
    }

    async fn examine_cluster(&self, slots: &Slots) -> Examination {
        let shards = join_all(
            slots
                .primaries()
                .map(|(slot, node)| self.examine_shard(slots, slot, node)),
        )
        .await;
        let serving = shards
            .iter()
            .find(|shard| !shard.findings.iter().any(is_error));
        let failed = match serving {
            Some(shard)
                if shards
                    .iter()
                    .any(|shard| shard.findings.iter().any(is_error)) =>
            {
                self.failed_nodes(shard.slot).await
            }
            _ => FailedNodes::default(),
        };

        let mut all = Examination::default();
        let serves = serving.is_some();
        if let unassigned @ 1.. = slots.unassigned() {
            let message = format!("no node of the Cluster serves {unassigned} of its slots");
            all.findings
                .push(Finding::new(Topic::Reachability, Severity::Error, message));
        }
        for Shard {
            findings, silent, ..
        } in shards
        {
            for finding in findings {
                let mending = match finding.topic {
                    // A frozen node is called failed only after `cluster-node-timeout`.
                    Topic::Reachability => failed.any_with_slots || silent,
                    Topic::Replication => failed.any,
                    _ => false,
                };
                let list = if is_error(&finding) && serves && mending {
                    &mut all.passing
                } else {
                    &mut all.findings
                };
                if !list.contains(&finding) {
                    list.push(finding);
                }
            }
        }
        all
    }

    async fn examine_shard(&self, slots: &Slots, slot: u16, node: &Node) -> Shard {
        let mut keys = std::iter::repeat_with(|| key(RecordId::random()));
        let key = keys
            .find(|key| slots.primary(To::Key(key).slot()) == Some(node))
            .unwrap_or_default();
        let examined = async {
            self.examine_primary(&key, self.info(To::Key(&key)).await?)
                .await
        }
        .await;
        let silent = examined.as_ref().is_err_and(CallError::is_silence);
        let mut findings = examined.unwrap_or_else(|failure| {
            vec![Finding::new(
                Topic::Reachability,
                Severity::Error,
                format!("it cannot be reached: {}", failure.cause),
            )]
        });
        for finding in findings.iter_mut().filter(|finding| is_error(finding)) {
            finding.message = format!("the Cluster's node {node}: {}", finding.message);
        }
        Shard {
            slot,
            findings,
            silent,
        }
    }

    async fn failed_nodes(&self, slot: u16) -> FailedNodes {
        let nodes = within(
            self.topology
                .call::<String>(Call::new(&[b"CLUSTER", b"NODES"], To::Slot(slot))),
        )
        .await;
        let failed = |word: &str| matches!(word, "fail" | "fail?" | "disconnected");
        let nodes = nodes.unwrap_or_default();
        let lines: Vec<_> = nodes
            .lines()
            .filter(|line| line.split([' ', ',']).any(failed))
            .collect();
        // Slots follow the eight fields that every node has.
        let any_with_slots = lines.iter().any(|line| line.split(' ').nth(8).is_some());
        FailedNodes {
            any: !lines.is_empty(),
            any_with_slots,
        }
    }

    async fn info(&self, to: To<'_>) -> Result<Info, CallError> {
        match within(self.topology.call(Call::new(&[b"INFO"], to))).await {
            Err(failure) if failure.refusal().is_some() => Ok(Info(String::new())),
            text => text.map(Info),
        }
    }

    /// `key` is one of that primary's, and has no record.
    async fn examine_primary(&self, key: &[u8], info: Info) -> Result<Vec<Finding>, CallError> {
        let mut findings = info.findings(self.safeguards.eviction);
        if findings.iter().any(is_error) {
            return Ok(findings);
        }
        if let Err(failure) = within(self.try_commands(key)).await {
            let finding = refusal(failure)?;
            findings.push(finding);
        } else {
            findings.extend(match self.safeguards.replicas {
                Replicas::NONE => None,
                Replicas::Exactly(wanted) => Some(self.try_replicas(key, wanted).await?),
                Replicas::Online => self.try_wait(key, info.online_replicas()).await?,
            });
        }
        Ok(findings)
    }

    /// A user who may claim but not run scripts would strand every key, so each command is tried.
    async fn try_commands(&self, key: &[u8]) -> Result<(), CallError> {
        let eval = [
            b"EVAL",
            REPLACE.source.as_bytes(),
            b"1",
            key,
            b"no revision",
            b"",
            b"1",
        ];
        self.topology
            .call::<Value>(Call::new(&eval, To::Key(key)))
            .await?;
        self.eval::<Value>(&READ, &[key], &[], Wait::No).await?;
        self.try_claim(key, Wait::No).await?;
        // A server that has the option refuses this, and one that ignored it would not.
        let trial = self.set_if_equal(key, b"no record", b"", Duration::from_millis(1), Wait::No);
        let has_it = matches!(trial.await, Ok(false));
        self.has_conditional_set.store(has_it, Relaxed);
        Ok(())
    }

    /// The claim has expired already, and reading it removes it.
    async fn try_claim(&self, key: &[u8], wait: Wait) -> Result<(), CallError> {
        let set = [b"SET", key, b"", b"NX", b"GET", b"PXAT", b"1"];
        self.topology
            .call::<Value>(Call::new(&set, To::Key(key)).waiting(wait))
            .await?;
        self.get(key).await.map(drop)
    }

    /// A hosted primary may hide its replicas, so one with none is asked whether it has the
    /// command.
    async fn try_wait(&self, key: &[u8], online: u16) -> Result<Option<Finding>, CallError> {
        let ask = |words| within(self.topology.call::<Value>(Call::new(words, To::Key(key))));
        if online == 0 {
            let lacks_it = ask(&[b"COMMAND", b"INFO", b"WAIT"])
                .await
                .is_ok_and(|reply| reply == Value::Array(vec![Value::Nil]));
            return Ok(lacks_it.then(|| Finding::new(Topic::Rights, Severity::Warning, NO_WAIT)));
        }
        match ask(&TRY_WAIT).await {
            Err(failure) if failure.is_not_allowed() => Ok(Some(Finding::new(
                Topic::Replication,
                Severity::Warning,
                NO_WAIT,
            ))),
            reply => reply.map(|_| None),
        }
    }

    async fn try_replicas(&self, key: &[u8], wanted: u16) -> Result<Finding, CallError> {
        let (severity, message) = match within(self.try_claim(key, Wait::OrRefuse)).await {
            Ok(()) => (
                Severity::Ok,
                format!("as many replicas as `replicas={wanted}` asks for confirm a write"),
            ),
            Err(CallError {
                cause: Cause::Silent | Cause::TooFewReplicas { .. },
                ..
            }) => (
                Severity::Error,
                format!(
                    "fewer replicas than `replicas={wanted}` asks for confirm a write, so no new key could run"
                ),
            ),
            Err(CallError {
                cause: cause @ Cause::WaitRefused(_),
                ..
            }) => {
                return Ok(Finding::new(
                    Topic::Rights,
                    Severity::Error,
                    cause.to_string(),
                ));
            }
            Err(failure) => return refusal(failure),
        };
        Ok(Finding::new(Topic::Replication, severity, message))
    }
}

#[derive(Default)]
struct FailedNodes {
    any: bool,
    any_with_slots: bool,
}

struct Shard {
    slot: u16,
    findings: Vec<Finding>,
    silent: bool,
}

/// What a server's refusal means for requests. Any other failure is handed back.
fn refusal(failure: CallError) -> Result<Finding, CallError> {
    let Some(error) = failure.refusal() else {
        return Err(failure);
    };
    if failure.is_full() {
        let message = "Redis is full, so it serves replays and refuses new keys: raise maxmemory";
        return Ok(Finding::new(Topic::Eviction, Severity::Warning, message));
    }
    let (topic, what) = if failure.is(ServerErrorKind::ReadOnly) {
        (
            Topic::Reachability,
            "this Redis is a replica, and idem needs its primary",
        )
    } else if failure.is_not_allowed() {
        (
            Topic::Rights,
            "Redis refuses this user a command that every request needs",
        )
    } else {
        (Topic::Reachability, "Redis refuses writes")
    };
    Ok(Finding::new(
        topic,
        Severity::Error,
        format!("{what}: {error}"),
    ))
}

fn is_error(finding: &Finding) -> bool {
    finding.severity == Severity::Error
}

async fn within<T>(trial: impl Future<Output = Result<T, CallError>>) -> Result<T, CallError> {
    timeout(PATIENCE, trial)
        .await
        .unwrap_or_else(|_| Err(Cause::Silent.in_doubt()))
}
