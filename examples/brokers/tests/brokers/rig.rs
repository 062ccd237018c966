//! A broker, a store, a bank and the example's processes, and the count that judges them.

use std::{collections::BTreeSet, process::Command};

use idem_runtime::{
    Idempotency,
    admin::Admin,
    store::{Record, Store},
};
use idem_tests::{Dynalite, Process, Proxy, Redis, connect, free_port, store_env, until};

use crate::{
    bank::Bank,
    broker::{Broker, Message},
};

pub const KEY: &str = "idempotency-key";
pub const REASON: &str = "dead-letter-reason";
pub const EXAMPLE: &str = env!("CARGO_BIN_EXE_brokers");
pub const WITHOUT_ONCE: &str = env!("CARGO_BIN_EXE_without-once");

pub struct Rig {
    pub bank: Bank,
    pub broker: Broker,
    /// The consumers' program.
    program: &'static str,
    accounts: BTreeSet<String>,
    store_url: String,
    store_port: u16,
    proxy: Proxy,
    _store: Box<dyn Send>,
}

/// Accounts, by what became of their messages.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub paid_twice: Vec<String>,
    /// Neither paid nor dead-lettered.
    pub lost: Vec<String>,
    pub dead: Vec<String>,
}

pub fn body(account: &str) -> String {
    format!(r#"{{"account":"{account}","cents":500}}"#)
}

impl Rig {
    /// With keys in Redis.
    pub async fn kafka(program: &'static str) -> Self {
        let redis = Redis::start("").await;
        Self::start(
            Broker::kafka(),
            program,
            redis.url(),
            redis.port,
            Box::new(redis),
        )
        .await
    }

    /// With keys in DynamoDB.
    pub async fn sqs(program: &'static str) -> Self {
        let dynalite = Dynalite::start(&[]).await;
        Self::start(
            Broker::sqs().await,
            program,
            dynalite.url(),
            dynalite.port,
            Box::new(dynalite),
        )
        .await
    }

    async fn start(
        broker: Broker,
        program: &'static str,
        store_url: String,
        store_port: u16,
        store: Box<dyn Send>,
    ) -> Self {
        let (bank, proxy) = (Bank::start().await, Proxy::to(store_port).await);
        Self {
            bank,
            broker,
            program,
            accounts: BTreeSet::new(),
            store_url,
            store_port,
            proxy,
            _store: store,
        }
    }

    pub fn spawn(&self, program: &str, args: &[&str]) -> Process {
        let mut command = Command::new(program);
        let url = self
            .store_url
            .replace(&self.store_port.to_string(), &self.proxy.port.to_string());
        command
            .envs(store_env(&url))
            .env("BANK_URL", self.bank.url())
            .env("NO_COLOR", "1");
        command.env("MOST_ATTEMPTS", "5");
        self.broker.aim(&mut command);
        Process::spawn(command.args(args))
    }

    pub fn consumer(&self) -> Process {
        self.spawn(self.program, &["consume"])
    }

    /// With the example's producer, and the account for a key.
    pub async fn send(&mut self, account: &str) {
        let mut producer = self.spawn(EXAMPLE, &["send", account, &body(account)]);
        assert!(producer.succeeds().await, "{}", producer.output());
        self.accounts.insert(account.into());
    }

    pub fn set_store_away(&self, is_away: bool) {
        self.proxy.point_at(if is_away {
            free_port()
        } else {
            self.store_port
        });
        self.proxy.cut();
    }

    pub async fn admin(&self) -> Admin {
        let store = connect(&self.store_url).await;
        Idempotency::builder(store)
            .store_deadline(std::time::Duration::from_secs(20))
            .build()
            .admin()
    }

    pub async fn damage(&self, account: &str) {
        let (id, life) = (
            self.admin()
                .await
                .record_id("", "payouts", account)
                .unwrap(),
            std::time::Duration::from_hours(1),
        );
        connect(&self.store_url)
            .await
            .insert(id, &Record::from_bytes(b"not a record at all"), life)
            .await
            .unwrap();
    }

    /// Waits until the broker has nothing left to deliver.
    pub async fn drained(&self) -> Vec<Message> {
        until("every message is acknowledged", async || {
            self.broker.is_drained().await
        })
        .await;
        self.broker.dead_letters().await
    }

    pub async fn tally(&self) -> Tally {
        let (dead, paid) = (self.drained().await, self.bank.paid());
        let is_dead = |account: &str| dead.iter().any(|letter| letter.body == body(account));
        let those = |is: &dyn Fn(&str) -> bool| {
            self.accounts
                .iter()
                .filter(|account| is(account))
                .cloned()
                .collect()
        };
        Tally {
            paid_twice: those(&|account| paid.get(account).is_some_and(|times| *times > 1)),
            lost: those(&|account| !paid.contains_key(account) && !is_dead(account)),
            dead: those(&is_dead),
        }
    }
}
