use std::{
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use sqlx::{Connection, PgConnection};
use tempfile::TempDir;

use crate::{Certificates, Process, Proxy, Signal, free_port, installed, until};

const NOBODY: u32 = 65534;

/// No database server runs as root, so root's tests run them as `nobody`.
pub(super) fn unprivileged(program: &str, folder: &Path) -> Command {
    // Debian keeps these off the PATH.
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let places = versions
        .map(|version| version.path().join("bin"))
        .chain([PathBuf::from("/usr/sbin")]);
    let found = places
        .map(|place| place.join(program))
        .filter(|path| path.exists())
        .max();
    let mut command = Command::new(found.unwrap_or_else(|| program.into()));
    if rustix::process::geteuid().is_root() {
        chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

/// A new cluster's files, made once for each version: to copy them takes a tenth of the time.
async fn template() -> PathBuf {
    let folder = TempDir::new().unwrap();
    let mut initdb = unprivileged("initdb", folder.path());
    let version = hex::encode(initdb.get_program().as_encoded_bytes());
    let template = installed(&format!(
        "postgres-{}-{version}",
        rustix::process::geteuid().as_raw()
    ));
    if !template.exists() {
        let args = [
            "-D",
            "data",
            "-U",
            "idem",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--locale=C",
            "--wal-segsize=1",
            "--no-sync",
        ];
        let mut initdb = Process::spawn(initdb.args(args));
        assert!(initdb.succeeds().await, "{}", initdb.output());
        std::fs::create_dir_all(installed("")).unwrap();
        let whole = TempDir::new_in(installed("")).unwrap();
        copy(&folder.path().join("data"), &whole.path().join("data"));
        // Another test may have got there first.
        _ = std::fs::rename(whole.path().join("data"), &template);
    }
    template
}

fn copy(from: &Path, to: &Path) {
    assert!(
        Command::new("cp")
            .arg("-Rp")
            .args([from, to])
            .status()
            .unwrap()
            .success()
    );
}

async fn accepts(url: &str) {
    until("Postgres accepts connections", async || {
        PgConnection::connect(url).await.is_ok()
    })
    .await;
}

fn url(port: u16) -> String {
    format!("postgres://idem@127.0.0.1:{port}/postgres")
}

pub struct Postgres {
    pub port: u16,
    pub process: Process,
    command: Command,
    _folder: TempDir,
}

impl Postgres {
    /// `settings` are like `fsync=on`. Without that one, it does not sync.
    pub async fn start(settings: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        copy(&template().await, &folder.path().join("data"));
        Self::in_folder(folder, settings).await
    }

    pub async fn standby(&self) -> Self {
        let (folder, args) = (
            TempDir::new().unwrap(),
            [
                "-D",
                "data",
                "-R",
                "-c",
                "fast",
                "--no-sync",
                "-d",
                &self.url(),
            ],
        );
        let mut backup = Process::spawn(unprivileged("pg_basebackup", folder.path()).args(args));
        assert!(backup.succeeds().await, "{}", backup.output());
        Self::in_folder(folder, &[]).await
    }

    async fn in_folder(folder: TempDir, settings: &[&str]) -> Self {
        let port = free_port();
        let mut command = unprivileged("postgres", folder.path());
        command.args([
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-p",
            &port.to_string(),
        ]);
        // Stopping waits for a client that is half connected, which the waiting test itself may be.
        command.args(
            ["fsync=off", "authentication_timeout=3"]
                .iter()
                .chain(settings)
                .flat_map(|setting| ["-c", setting]),
        );
        Self {
            port,
            process: Self::launch(&mut command, port).await,
            command,
            _folder: folder,
        }
    }

    pub async fn start_with_tls(certificates: &Certificates) -> Self {
        let [folder, certificate, key] =
            ["", "server.crt", "server.key"].map(|name| certificates.file(name));
        if rustix::process::geteuid().is_root() {
            for path in [&folder, &key] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        let (certificate, key) = (certificate.display(), key.display());
        Self::start(&[
            "ssl=on",
            &format!("ssl_cert_file={certificate}"),
            &format!("ssl_key_file={key}"),
        ])
        .await
    }

    async fn launch(command: &mut Command, port: u16) -> Process {
        let process = Process::spawn(command)
            .stopped_with(Signal::QUIT)
            .listening(port)
            .await;
        accepts(&url(port)).await;
        process
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    /// A proxy to it, and the URL that goes through that.
    pub async fn proxied(&self) -> (Proxy, String) {
        let proxy = Proxy::to(self.port).await;
        let url = url(proxy.port);
        (proxy, url)
    }

    /// Stops it without a checkpoint, and starts it again.
    pub async fn restart(&mut self) {
        self.process.stop();
        self.process = Self::launch(&mut self.command, self.port).await;
    }
}

/// In transaction mode.
pub struct PgBouncer {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl PgBouncer {
    pub async fn start(postgres: &Postgres) -> Self {
        let bouncer = Self::with(postgres, "ignore_startup_parameters = extra_float_digits").await;
        accepts(&bouncer.url()).await;
        bouncer
    }

    pub async fn with(postgres: &Postgres, setting: &str) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=idem\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 8\nserver_round_robin = 1\n\
             {setting}\n",
            postgres.port
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        let process = Process::spawn(unprivileged("pgbouncer", folder.path()).arg("pgbouncer.ini"))
            .listening(port)
            .await;
        Self {
            port,
            _process: process,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        url(self.port)
    }
}
