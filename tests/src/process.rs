//! Child processes, stopped by their process id.

use std::{
    fs::File,
    net::Ipv4Addr,
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
};

use rustix::process::Pid;
pub use rustix::process::Signal;
use tempfile::NamedTempFile;
use tokio::net::TcpSocket;

/// A free port below the range that outgoing connections use, so that it stays free across a
/// restart.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(..20_000).into());
    loop {
        let port = 11_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 20_000;
        // It must not listen: a child that another test is starting holds it until its exec,
        // and would pass for the server.
        let probe = TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        if probe.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok() {
            return port;
        }
    }
}

pub struct Process {
    child: Child,
    output: NamedTempFile,
    stop_with: Signal,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let log = || File::options().append(true).open(output.path()).unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(log())
            .stderr(log())
            .spawn()
            .unwrap_or_else(|error| {
                panic!(
                    "cannot start {}: {error}. `tests/run` installs what is missing",
                    command.get_program().display()
                )
            });
        Self {
            child,
            output,
            stop_with: Signal::KILL,
        }
    }

    /// For a server that must stop its own children.
    pub fn stopped_with(mut self, signal: Signal) -> Self {
        self.stop_with = signal;
        self
    }

    /// Waits until it listens on `port`.
    pub async fn listening(mut self, port: u16) -> Self {
        crate::until("a server listens", async || {
            assert!(!self.has_exited(), "a server exited:\n{}", self.output());
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .is_ok()
        })
        .await;
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may belong to somebody else.
        if !self.has_exited() {
            _ = rustix::process::kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub fn stop(&mut self) {
        self.signal(self.stop_with);
        self.child.wait().unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to end by itself, and returns whether it succeeded.
    pub async fn succeeds(&mut self) -> bool {
        crate::eventually("a process exits", async || self.child.try_wait().unwrap())
            .await
            .success()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
        if std::thread::panicking() {
            let output = self.output();
            let skipped = output.lines().count().saturating_sub(20);
            let ending: Vec<_> = output.lines().skip(skipped).collect();
            eprintln!(
                "The last words of process {}:\n{}",
                self.id(),
                ending.join("\n")
            );
        }
    }
}
