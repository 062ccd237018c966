//! A primary called `shop`, its replicas, and three sentinels.

use std::collections::HashMap;

use futures_util::future::join_all;

use crate::{Redis, Setup, eventually, until};

pub struct Sentinels {
    /// The first starts as the primary.
    pub servers: Vec<Redis>,
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub async fn start(setup: Setup<'_>, replicas: usize) -> Self {
        let servers = setup.replicated(replicas).await;
        let secure = if setup.tls.is_some() {
            "tls-replication yes"
        } else {
            ""
        };
        let config = format!(
            "{secure}\nsentinel monitor shop 127.0.0.1 {} 2\nsentinel down-after-milliseconds shop 2000\n\
             sentinel failover-timeout shop 4000\nuser watcher on >eyes +sentinel|master +sentinel|get-master-addr-by-name",
            setup.port_of(&servers[0])
        );
        let sentinels = join_all((0..3).map(|_| setup.launch(&config, &["--sentinel"]))).await;
        for sentinel in &sentinels {
            sentinel
                .reports("INFO sentinel", &format!("slaves={replicas},sentinels=3"))
                .await;
        }
        Self { servers, sentinels }
    }

    pub fn url(&self) -> String {
        Self::url_for(self.sentinels.iter().map(|sentinel| sentinel.port))
    }

    pub fn url_for(ports: impl IntoIterator<Item = u16>) -> String {
        let hosts: Vec<_> = ports
            .into_iter()
            .map(|port| format!("127.0.0.1:{port}"))
            .collect();
        format!(
            "redis+sentinel://{}/shop?sentinel_username=watcher&sentinel_password=eyes",
            hosts.join(",")
        )
    }

    /// Lets a replaced primary rejoin after two seconds, and not ten. Any sooner, and a sentinel
    /// would undo a promotion that it has yet to hear of. A replica that is asked once a second
    /// must have answered within five pings, or it is not promoted.
    pub async fn hurry(&self) {
        for sentinel in &self.sentinels {
            sentinel
                .run::<()>("SENTINEL DEBUG info-period 100 ping-period 400 publish-period 500 ask-period 100")
                .await;
        }
    }

    /// Has this sentinel start a planned failover.
    pub async fn fail_over(&self, sentinel: usize) {
        let failover = redis::cmd("SENTINEL").arg("FAILOVER").arg("shop").take();
        until("a failover starts", async || {
            self.sentinels[sentinel]
                .try_run::<()>(&failover)
                .await
                .is_ok()
        })
        .await;
    }

    /// Waits until every sentinel names one server, which is not `old`, and returns it.
    pub async fn primary_other_than(&self, old: Option<usize>) -> usize {
        eventually("the sentinels agree", async || {
            let mut named = Vec::new();
            for sentinel in &self.sentinels {
                let (_, port): (String, u16) =
                    sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME shop").await;
                named.push(self.servers.iter().position(|server| server.port == port));
            }
            named[0].filter(|_| {
                named
                    .iter()
                    .all(|other| *other == named[0] && *other != old)
            })
        })
        .await
    }

    /// Waits until no failover is under way and every other server follows the primary, and returns
    /// it.
    pub async fn settles(&self) -> usize {
        eventually("the group settles", async || {
            let primary = self.primary_other_than(None).await;
            for sentinel in &self.sentinels {
                let mut views: Vec<HashMap<String, String>> =
                    sentinel.run("SENTINEL REPLICAS shop").await;
                views.push(sentinel.run("SENTINEL MASTER shop").await);
                if views.len() != self.servers.len()
                    || views.iter().any(|view| view["flags"].contains(','))
                {
                    return None;
                }
            }
            let port = self.servers[primary].port.to_string();
            for (_, replica) in self
                .servers
                .iter()
                .enumerate()
                .filter(|(index, _)| *index != primary)
            {
                if replica.info("master_port").await? != port
                    || replica.info("master_link_status").await? != "up"
                {
                    return None;
                }
            }
            Some(primary)
        })
        .await
    }
}
