use std::{path::Path, process::Command};

use sqlx::{Connection, Executor, MySqlConnection};
use tempfile::TempDir;

use crate::{Process, eventually, free_port, installed};

/// MySQL 8.4, whose account has a password and the default sign-in. That needs TLS, for which the
/// server makes its own certificate.
pub struct MySql {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

fn mysqld(folder: &Path) -> Command {
    let mut command = Command::new(installed("mysql/bin/mysqld"));
    // Only root heeds `--user`, and may not run it without.
    command.current_dir(folder).args([
        "--no-defaults",
        "--user=root",
        "--innodb-redo-log-capacity=8M",
        "--innodb-flush-log-at-trx-commit=0",
        "--innodb-flush-method=nosync",
        "--innodb-use-native-aio=0",
    ]);
    command.arg(format!("--datadir={}", folder.join("data").display()));
    command.arg(format!("--tmpdir={}", folder.display()));
    command
}

impl MySql {
    pub async fn start() -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let mut install = Process::spawn(mysqld(folder.path()).arg("--initialize-insecure"));
        assert!(install.succeeds().await, "{}", install.output());

        let mut command = mysqld(folder.path());
        command.args([
            "--bind-address=127.0.0.1",
            "--socket=socket",
            "--mysqlx=off",
            "--sync-binlog=0",
        ]);
        let process = Process::spawn(command.arg(format!("--port={port}")))
            .listening(port)
            .await;
        let url = format!("mysql://root@127.0.0.1:{port}");
        let mut root = eventually("MySQL accepts connections", async || {
            MySqlConnection::connect(&url).await.ok()
        })
        .await;
        let account = "CREATE DATABASE shop; CREATE USER shop IDENTIFIED BY 'secret';
            GRANT ALL ON *.* TO shop";
        root.execute(account).await.unwrap();
        Self {
            port,
            _process: process,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("mysql://shop:secret@127.0.0.1:{}/shop", self.port)
    }
}
