//! A Redis Cluster.

use futures_util::future::join_all;

use crate::{Redis, Setup, free_port, until};

const THIRDS: [&str; 3] = ["0 5460", "5461 10922", "10923 16383"];

/// The primaries, and then the replicas.
pub struct Cluster(pub Vec<Redis>);

impl Cluster {
    /// Three primaries, and a replica of the first.
    pub async fn start(setup: Setup<'_>) -> Self {
        Self::shaped(setup, &THIRDS, &[0]).await
    }

    /// Three primaries, and a replica of each.
    pub async fn replicated(setup: Setup<'_>) -> Self {
        Self::shaped(setup, &THIRDS, &[0, 1, 2]).await
    }

    /// A primary for each range of `slots`, and a replica of each primary that `replicas_of` counts
    /// to.
    pub async fn shaped(setup: Setup<'_>, slots: &[&str], replicas_of: &[usize]) -> Self {
        let node = async |_| {
            let (bus, secure) = (
                free_port(),
                if setup.tls.is_some() {
                    "tls-cluster yes"
                } else {
                    ""
                },
            );
            let config = format!(
                "cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 2000\n{secure}"
            );
            (setup.start_with(&config).await, bus)
        };
        let (nodes, buses): (Vec<_>, Vec<_>) =
            join_all((0..slots.len() + replicas_of.len()).map(node))
                .await
                .into_iter()
                .unzip();
        for (index, (node, slots)) in nodes.iter().zip(slots).enumerate() {
            node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"))
                .await;
            node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1))
                .await;
        }
        for (node, bus) in nodes.iter().zip(buses).skip(1) {
            nodes[0]
                .run::<()>(&format!(
                    "CLUSTER MEET 127.0.0.1 {} {bus}",
                    setup.port_of(node)
                ))
                .await;
        }
        let cluster = Self(nodes);
        cluster.settles(0).await;
        for (replica, primary) in cluster.0[slots.len()..].iter().zip(replicas_of) {
            replica
                .run::<()>(&format!("CLUSTER REPLICATE {}", cluster.id(*primary).await))
                .await;
        }
        cluster.settles(replicas_of.len()).await;
        cluster
    }

    pub fn url(&self) -> String {
        let seeds: Vec<_> = self
            .0
            .iter()
            .take(2)
            .map(|node| format!("127.0.0.1:{}", node.port))
            .collect();
        format!("redis+cluster://{}", seeds.join(","))
    }

    pub async fn id(&self, node: usize) -> String {
        self.0[node].run("CLUSTER MYID").await
    }

    /// Waits until every node has the same healthy view, with this many replicas, all of them in
    /// step.
    pub async fn settles(&self, replicas: usize) {
        until("the Cluster settles", async || {
            let mut views = Vec::new();
            for node in &self.0 {
                let nodes: String = node.run("CLUSTER NODES").await;
                if !node
                    .run::<String>("CLUSTER INFO")
                    .await
                    .contains("cluster_state:ok")
                    || node
                        .info("master_link_status")
                        .await
                        .is_some_and(|status| status != "up")
                    || nodes.lines().count() != self.0.len()
                    || nodes.matches("slave").count() != replicas
                    || ["fail", "handshake", "disconnected"]
                        .iter()
                        .any(|word| nodes.contains(word))
                {
                    return false;
                }
                // Each node's id, its primary's, and its slots.
                let settled = |line: &str| {
                    let words = line
                        .split(' ')
                        .enumerate()
                        .filter(|(index, _)| matches!(index, 0 | 3 | 8..));
                    words.map(|(_, word)| word.to_owned()).collect::<Vec<_>>()
                };
                views.push(
                    nodes
                        .lines()
                        .map(settled)
                        .collect::<std::collections::BTreeSet<_>>(),
                );
            }
            views.windows(2).all(|pair| pair[0] == pair[1])
        })
        .await;
    }

    /// Each primary and its replica, as they are now.
    pub async fn pairs(&self) -> Vec<(usize, usize)> {
        let mut pairs = Vec::new();
        for (replica, node) in self.0.iter().enumerate() {
            let port = node.info("master_port").await;
            let primary = self
                .0
                .iter()
                .position(|node| Some(node.port.to_string()) == port);
            pairs.extend(primary.map(|primary| (primary, replica)));
        }
        pairs
    }

    /// Starts to move a slot, and leaves its keys where they are.
    pub async fn open_slot(&self, slot: u16, from: usize, to: usize) {
        self.0[to]
            .run::<()>(&format!(
                "CLUSTER SETSLOT {slot} IMPORTING {}",
                self.id(from).await
            ))
            .await;
        self.0[from]
            .run::<()>(&format!(
                "CLUSTER SETSLOT {slot} MIGRATING {}",
                self.id(to).await
            ))
            .await;
    }

    pub async fn reshard(&self, slots: usize, from: usize, to: usize) {
        let (from, to) = (self.id(from).await, self.id(to).await);
        self.manage(
            "reshard",
            &format!("--cluster-from {from} --cluster-to {to} --cluster-slots {slots}"),
        )
        .await;
    }

    /// Runs `redis-cli --cluster`, as an operator would.
    pub async fn manage(&self, command: &str, args: &str) {
        let args = format!(
            "--cluster {command} 127.0.0.1:{} {args} --cluster-yes",
            self.0[0].port
        );
        let output = tokio::process::Command::new("redis-cli")
            .args(args.split(' '))
            .output()
            .await
            .unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success(),
            "{args}: {:?}",
            text.lines().rev().take(5).collect::<Vec<_>>()
        );
    }
}
