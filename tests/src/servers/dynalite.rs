use std::process::Command;

use super::installed;
use crate::{Process, free_port};

/// An emulator of DynamoDB.
pub struct Dynalite {
    pub port: u16,
    _process: Process,
}

impl Dynalite {
    /// Its tables are in memory, and are made at once unless `options` has a `--createTableMs`.
    pub async fn start(options: &[&str]) -> Self {
        let (port, mut command) = (free_port(), Command::new("node"));
        command.arg(installed("dynalite/node_modules/dynalite/cli.js"));
        command
            .args(["--host", "127.0.0.1", "--port", &port.to_string()])
            .args(options);
        if !options.contains(&"--createTableMs") {
            command.args(["--createTableMs", "0"]);
        }
        Self {
            port,
            _process: Process::spawn(&mut command).listening(port).await,
        }
    }

    /// For [`connect`](super::connect) and [`store_env`](super::store_env).
    pub fn url(&self) -> String {
        url(self.port)
    }
}

pub(crate) fn url(port: u16) -> String {
    format!("dynamodb://idem#{port}")
}

pub(crate) fn table_and_port(url: &str) -> Option<(&str, u16)> {
    let (table, port) = url.strip_prefix("dynamodb://")?.split_once('#')?;
    Some((table, port.parse().unwrap()))
}
