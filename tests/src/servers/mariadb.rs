use sqlx::{Connection, Executor, MySqlConnection};
use tempfile::TempDir;

use super::postgres::unprivileged;
use crate::{Process, eventually, free_port};

pub struct MariaDb {
    pub port: u16,
    pub process: Process,
    _folder: TempDir,
}

impl MariaDb {
    /// `settings` are like `--transaction-isolation=SERIALIZABLE`. It has no accounts, and so needs
    /// no installing.
    pub async fn start(settings: &[&str]) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let mut command = unprivileged("mariadbd", folder.path());
        command.args([
            "--no-defaults",
            "--skip-grant-tables",
            "--bind-address=127.0.0.1",
            "--socket=socket",
        ]);
        command.args([
            "--innodb-log-file-size=8M",
            "--innodb-flush-log-at-trx-commit=0",
            "--innodb-use-native-aio=0",
        ]);
        for (option, value) in [("datadir", folder.path()), ("tmpdir", folder.path())] {
            command.arg(format!("--{option}={}", value.display()));
        }
        let process = Process::spawn(command.arg(format!("--port={port}")).args(settings))
            .listening(port)
            .await;
        let url = format!("mysql://root@127.0.0.1:{port}");
        let mut connection = eventually("MariaDB accepts connections", async || {
            MySqlConnection::connect(&url).await.ok()
        })
        .await;
        connection.execute("CREATE DATABASE shop").await.unwrap();
        Self {
            port,
            process,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}/shop", self.port)
    }
}
