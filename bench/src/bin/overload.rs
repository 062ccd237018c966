//! The rate of good answers to 15,000 clients against that to 50, on real sockets and with every
//! core busy.

use std::{
    io::Write,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use clap::{Parser, ValueEnum};
use futures_util::{StreamExt, stream};
use idem_bench::{REQUEST, spread};
use idem_tests::{Backend, Kind, Process, free_port};
use memchr::memmem;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::{sleep, timeout},
};

const FEW: Phase = Phase {
    clients: 50,
    warm_up: Duration::from_secs(2),
    counted: Duration::from_secs(5),
};
const CROWD: Phase = Phase {
    clients: 15_000,
    warm_up: Duration::from_secs(5),
    counted: Duration::from_secs(10),
};
/// A round fails after this long, and a busy process that has lost its parent ends.
const LONGEST_ROUND: Duration = Duration::from_secs(120);
/// No more clients connect at once, so that the server's listen backlog never overflows.
const CONNECTING_AT_ONCE: usize = 64;
/// The files that a process needs beside its clients' sockets.
const SPARE_FILES: u64 = 200;

static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

#[derive(Parser)]
struct Args {
    #[arg(long, value_delimiter = ',', default_value = "redis,postgres,sqlite")]
    stores: Vec<Store>,
    /// Each takes about 25 seconds for each store
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Another build of the `server` binary than the one beside this program
    #[arg(long)]
    server: Option<PathBuf>,
    /// More than one starves the server further, for a machine that is fast enough to answer all in
    /// time
    #[arg(long, default_value_t = 1)]
    busy_per_core: usize,
    /// A refused client sends the same key again, and not a new one
    #[arg(long)]
    same_key: bool,
    /// Makes this one of the busy processes
    #[arg(long, hide = true)]
    spin: bool,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Store {
    Redis,
    Postgres,
    Sqlite,
}

struct Phase {
    clients: usize,
    warm_up: Duration,
    counted: Duration,
}

#[derive(Default)]
struct Answers {
    good: AtomicU64,
    refused: AtomicU64,
}

/// Answers a second.
struct Rates {
    good: f64,
    refused: f64,
}

struct Round {
    few: Rates,
    crowd: Rates,
}

/// A client that does little more than wrk, so that it takes little of the cores from the server.
struct Connection {
    socket: TcpStream,
    reply: Vec<u8>,
}

impl Connection {
    /// It waits for one reply, which shows that the server has accepted the socket.
    async fn open(port: u16) -> Self {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))
            .await
            .unwrap();
        socket.set_nodelay(true).unwrap();
        let mut connection = Self {
            socket,
            reply: Vec::with_capacity(1024),
        };
        assert!(
            connection
                .succeeds(b"GET /runs HTTP/1.1\r\nHost: localhost\r\n\r\n")
                .await
        );
        connection
    }

    /// Sends a request, reads the whole reply, and says whether its status is 2xx.
    async fn succeeds(&mut self, request: &[u8]) -> bool {
        self.socket.write_all(request).await.unwrap();
        self.reply.clear();
        while reply_length(&self.reply).is_none_or(|length| self.reply.len() < length) {
            let read = self.socket.read_buf(&mut self.reply).await.unwrap();
            assert!(read > 0, "the server closed a connection");
        }
        self.reply.starts_with(b"HTTP/1.1 2")
    }

    async fn keep_paying(mut self, answers: Arc<Answers>, same_key: bool) {
        let mut request = Vec::new();
        write_new_payment(&mut request);
        loop {
            let is_good = self.succeeds(&request).await;
            let count = if is_good {
                &answers.good
            } else {
                &answers.refused
            };
            count.fetch_add(1, Relaxed);
            if is_good || !same_key {
                write_new_payment(&mut request);
            }
        }
    }
}

/// The length of the head and the body together, once the head has arrived.
fn reply_length(reply: &[u8]) -> Option<usize> {
    let head_length = memmem::find(reply, b"\r\n\r\n")? + 4;
    let head = str::from_utf8(&reply[..head_length]).unwrap();
    let body_length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length: "));
    Some(
        head_length
            + body_length
                .expect("a reply has no length")
                .parse::<usize>()
                .unwrap(),
    )
}

fn write_new_payment(request: &mut Vec<u8>) {
    let key = NEXT_KEY.fetch_add(1, Relaxed);
    request.clear();
    write!(
        request,
        "POST /pay HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer alice\r\nContent-Type: application/json\r\n\
         Content-Length: {}\r\nIdempotency-Key: 6a6c1b87-ff63-48b1-9e65-{key:012}\r\n\r\n{REQUEST}",
        REQUEST.len()
    )
    .unwrap();
}

fn busy_processes(per_core: usize) -> Vec<Process> {
    let cores = std::thread::available_parallelism().unwrap().get();
    let program = std::env::current_exe().unwrap();
    (0..cores * per_core)
        .map(|_| Process::spawn(Command::new(&program).arg("--spin")))
        .collect()
}

async fn measure(phase: Phase, port: u16, args: &Args) -> Rates {
    // Every client connects before any pays, or an overloaded server would never accept the last of
    // them.
    let opening = stream::iter(0..phase.clients).map(|_| Connection::open(port));
    let connections: Vec<_> = opening.buffer_unordered(CONNECTING_AT_ONCE).collect().await;
    let _busy = busy_processes(args.busy_per_core);
    let answers = Arc::<Answers>::default();
    let mut clients = JoinSet::new();
    for connection in connections {
        clients.spawn(connection.keep_paying(answers.clone(), args.same_key));
    }

    sleep(phase.warm_up).await;
    answers.good.store(0, Relaxed);
    answers.refused.store(0, Relaxed);
    let since = Instant::now();
    sleep(phase.counted).await;
    let rate = |count: &AtomicU64| count.load(Relaxed) as f64 / since.elapsed().as_secs_f64();
    let rates = Rates {
        good: rate(&answers.good),
        refused: rate(&answers.refused),
    };
    assert!(clients.try_join_next().is_none(), "a client has failed");
    clients.shutdown().await;
    rates
}

async fn round(server: &Path, store_url: &str, args: &Args) -> Round {
    let port = free_port();
    let process = Process::spawn(Command::new(server).args(["idem", store_url, &port.to_string()]));
    let _process = process.listening(port).await;
    let both = async {
        Round {
            few: measure(FEW, port, args).await,
            crowd: measure(CROWD, port, args).await,
        }
    };
    timeout(LONGEST_ROUND, both)
        .await
        .expect("a round took too long")
}

/// The server inherits the limit, and each of the two processes holds one end of every socket.
fn raise_open_file_limit() {
    let needed = CROWD.clients as u64 + SPARE_FILES;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < needed) {
        setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(needed),
                ..limit
            },
        )
        .unwrap_or_else(|error| {
            panic!("cannot raise the limit on open files to {needed}: {error}")
        });
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let args = Args::parse();
    if args.spin {
        let since = Instant::now();
        while since.elapsed() < LONGEST_ROUND {}
        return;
    }
    raise_open_file_limit();
    let server = args
        .server
        .clone()
        .unwrap_or_else(|| std::env::current_exe().unwrap().with_file_name("server"));

    println!(
        "| Store | 50 clients: good answers a second | Refusals | 15,000 clients: good answers a second | Refusals | Good answers, 15,000 against 50 |"
    );
    println!("|---|---|---|---|---|---|");
    for store in &args.stores {
        let kind = match store {
            Store::Redis => Kind::Redis,
            Store::Postgres => Kind::Postgres,
            Store::Sqlite => Kind::Sqlite,
        };
        let mut all = Vec::new();
        for _ in 0..args.rounds {
            // This Postgres does not sync its commits, or the disk and not the cores would limit
            // the 50 clients.
            let backend = Backend::start(kind).await;
            all.push(round(&server, &backend.url, &args).await);
        }
        let column = |figure: fn(&Round) -> f64, digits| spread(all.iter().map(figure), digits);
        println!(
            "| {store:?} | {} | {} | {} | {} | {} |",
            column(|round| round.few.good, 0),
            column(|round| round.few.refused, 0),
            column(|round| round.crowd.good, 0),
            column(|round| round.crowd.refused, 0),
            column(|round| round.crowd.good / round.few.good, 2),
        );
    }
}
