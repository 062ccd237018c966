//! A TCP proxy that cuts connections, refuses them, slows them, or lets them fall silent.

use std::{
    net::Ipv4Addr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpSocket, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinHandle,
};

pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Shared {
    target: AtomicU16,
    cuts: watch::Sender<()>,
    accepted: AtomicUsize,
    /// Connections numbered below this carry nothing.
    silent_below: AtomicUsize,
    losing_replies: AtomicBool,
    requests: AtomicUsize,
    delay: Mutex<Duration>,
    bytes: AtomicUsize,
    /// Of requests, and of replies.
    rewrites: [Mutex<Vec<[Vec<u8>; 2]>>; 2],
}

impl Proxy {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, shared) = (
            listener.local_addr().unwrap().port(),
            Arc::new(Shared {
                target: target.into(),
                ..Shared::default()
            }),
        );
        Self {
            port,
            task: tokio::spawn(shared.clone().accept(listener)),
            shared,
        }
    }

    /// Closes every open connection, and refuses new ones for this long. What has reached the
    /// server goes on there.
    pub async fn refuse_for(&mut self, outage: Duration) {
        self.task.abort();
        _ = (&mut self.task).await;
        // A socket that does not listen keeps the port meanwhile.
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket
            .bind((Ipv4Addr::LOCALHOST, self.port).into())
            .unwrap();
        self.cut();
        tokio::time::sleep(outage).await;
        self.task = tokio::spawn(self.shared.clone().accept(socket.listen(1024).unwrap()));
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        self.shared.cuts.send_replace(());
    }

    /// Open connections stay open, and carry nothing. New ones work.
    pub fn silence(&self) {
        self.shared
            .silent_below
            .store(self.shared.accepted.load(SeqCst), SeqCst);
    }

    /// While on, requests still arrive, and the first reply closes its connection instead.
    pub fn lose_replies(&self, lose: bool) {
        self.shared.losing_replies.store(lose, SeqCst);
    }

    /// Sends new connections elsewhere, as a changed DNS name does.
    pub fn point_at(&self, target: u16) {
        self.shared.target.store(target, SeqCst);
    }

    /// Holds each reply for this long, as distance does.
    pub fn delay(&self, delay: Duration) {
        *self.shared.delay.lock().unwrap() = delay;
    }

    /// Replaces text in replies with text of the same length.
    pub fn rewrite(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) {
        self.add_rewrite(from.as_ref(), to.as_ref(), true);
    }

    pub fn rewrite_requests(&self, from: &str, to: &[u8]) {
        self.add_rewrite(from.as_bytes(), to, false);
    }

    fn add_rewrite(&self, from: &[u8], to: &[u8], is_reply: bool) {
        assert_eq!(from.len(), to.len());
        self.shared.rewrites[usize::from(is_reply)]
            .lock()
            .unwrap()
            .push([from.into(), to.into()]);
    }

    /// How many bytes clients have sent.
    pub fn bytes(&self) -> usize {
        self.shared.bytes.load(SeqCst)
    }

    /// How many times a client has sent something.
    pub fn requests(&self) -> usize {
        self.shared.requests.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
        self.cut();
    }
}

impl Shared {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(self.clone().carry(client));
        }
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let (number, mut cuts) = (self.accepted.fetch_add(1, SeqCst), self.cuts.subscribe());
        let mut server = TcpStream::connect(("127.0.0.1", self.target.load(SeqCst))).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        tokio::select! {
            ended = self.copy(number, from_client, to_server, false) => ended,
            ended = self.copy(number, from_server, to_client, true) => ended,
            _ = cuts.changed() => Ok(()),
        }
    }

    async fn tamper(&self, bytes: &mut [u8], is_reply: bool) {
        for [from, to] in &*self.rewrites[usize::from(is_reply)].lock().unwrap() {
            if let Some(at) = bytes.windows(from.len()).position(|window| window == from) {
                bytes[at..][..from.len()].copy_from_slice(to);
            }
        }
        let delay = *self.delay.lock().unwrap();
        if is_reply && !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
    }

    async fn copy(
        &self,
        number: usize,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        replies: bool,
    ) -> std::io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let len = from.read(&mut buffer).await?;
            if len == 0 || replies && self.losing_replies.load(SeqCst) {
                return Ok(());
            }
            self.requests.fetch_add(usize::from(!replies), SeqCst);
            self.bytes.fetch_add(if replies { 0 } else { len }, SeqCst);
            self.tamper(&mut buffer[..len], replies).await;
            if number >= self.silent_below.load(SeqCst) {
                to.write_all(&buffer[..len]).await?;
            }
        }
    }
}
