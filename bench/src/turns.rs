//! A server that stays up, and takes turns of one second under wrk.

use std::process::Command;

use idem_tests::{Client, Process, free_port};

use crate::{REQUEST, Way, wrk};

const REPLAYED_KEYS: u64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Load {
    First,
    Replay,
    /// First requests, on one connection.
    Lone,
}

pub struct Server {
    client: Client,
    process: Process,
    load: Load,
    turns: u32,
}

#[derive(Clone, Copy)]
pub struct Turn {
    pub per_second: f64,
    /// The server's own, for each request.
    pub cpu_micros: f64,
}

impl Server {
    /// `program` stands beside this one. `database` is where its handler writes, if it does.
    pub async fn start(program: &str, way: Way, store: &str, database: &str, load: Load) -> Self {
        let port = free_port();
        let mut command = Command::new(std::env::current_exe().unwrap().with_file_name(program));
        command.args([&format!("{way:?}").to_lowercase(), store, &port.to_string()]);
        let process = Process::spawn(command.env("DATABASE_URL", database));
        let mut server = Self {
            client: Client::new(port),
            process: process.listening(port).await,
            load,
            turns: 0,
        };
        for key in 0..server.keys() {
            let key = format!("6a6c1b87-ff63-48b1-9e65-{key:012}");
            let call = server.client.post("/pay", &key).json(REQUEST);
            let reply = call.header("Authorization", "Bearer alice").await;
            assert_eq!(reply.is("201").body.len(), 200);
        }
        // It opens its connections, and prepares its statements.
        server.turn().await;
        server
    }

    fn keys(&self) -> u64 {
        u64::from(self.load == Load::Replay) * REPLAYED_KEYS
    }

    /// It fails unless every first request has run, and no replay has.
    pub async fn turn(&mut self) -> Turn {
        let connections = if self.load == Load::Lone { 1 } else { 64 };
        let (runs, cpu) = (self.runs().await, cpu_micros(self.process.id()));
        self.turns += 1;
        let mut wrk = wrk(&self.client.url("/"), connections, 1, self.keys());
        let output = wrk.arg(self.turns.to_string()).output();
        let output = String::from_utf8(output.expect("wrk is missing").stdout).unwrap();
        let numbers = output.lines().last().unwrap().split('\t');
        let numbers: Vec<u64> = numbers.map(|number| number.parse().unwrap()).collect();
        let [requests, micros, _, errors] = numbers[..] else {
            panic!("{output}")
        };
        let cpu = cpu_micros(self.process.id()) - cpu;

        // Requests that wrk has left at the end of a turn may run in the next.
        let ran = self.runs().await - runs;
        let expected = match self.load {
            Load::Replay => 0..=0,
            Load::First | Load::Lone => requests..=requests + 2 * connections,
        };
        let is_right = errors == 0 && expected.contains(&ran);
        assert!(is_right, "{ran} runs, {errors} errors\n{output}");
        Turn {
            per_second: requests as f64 * 1e6 / micros as f64,
            cpu_micros: cpu / requests as f64,
        }
    }

    async fn runs(&self) -> u64 {
        let runs = self.client.request("GET", "/runs").await;
        runs.text().parse().unwrap()
    }
}

/// What a process has used so far. Linux counts in hundredths of a second.
fn cpu_micros(process: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let times = stat
        .rsplit(") ")
        .next()
        .unwrap()
        .split(' ')
        .skip(11)
        .take(2);
    times.map(|ticks| ticks.parse::<f64>().unwrap() * 1e4).sum()
}
