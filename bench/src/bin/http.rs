//! Requests a second under wrk. Servers that are compared stay up and take turns, in an order that
//! reverses, so that whatever slows the machine slows them alike.

use clap::Parser;
use idem_bench::{
    Way, spread, steps,
    turns::{Load, Server, Turn},
};
use idem_tests::{Flavour, Postgres, Redis, Setup, shop::sql};
use tempfile::TempDir;

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 15)]
    rounds: usize,
    /// Only the rows whose titles contain one of these
    #[arg(long, default_value = "")]
    only: Vec<String>,
    /// What stands for the last release. It is beside this program, unless its path is absolute
    #[arg(long, default_value = "released-server")]
    release: String,
}

#[derive(Debug, Clone, Copy)]
enum Store {
    Memory,
    Redis,
    Valkey,
    /// A primary that waits for its replica.
    Replicated,
    Postgres,
    Sqlite,
}

/// What a row's own server is compared with.
#[derive(Debug, Clone, Copy)]
enum Rival {
    /// Another way, on the same kind of store.
    Way(Way),
    /// The same way, as the last release serves it.
    Release,
    /// The same, on a primary that does not wait for its replica.
    Unwaited,
}

const ROWS: &[(Store, Way, &[Load], &[Rival])] = {
    use Load::*;
    use Rival::{Release, Unwaited};
    const RECIPE: Rival = Rival::Way(Way::Recipe);
    const PEER: Rival = Rival::Way(Way::Peer);
    const PLAIN: Rival = Rival::Way(Way::Idem);
    &[
        (
            Store::Memory,
            Way::Idem,
            &[First, Replay],
            &[Rival::Way(Way::Bare), Release, PEER],
        ),
        (
            Store::Redis,
            Way::Idem,
            &[First, Replay],
            &[RECIPE, Release],
        ),
        (Store::Valkey, Way::Idem, &[First], &[RECIPE, Release]),
        (
            Store::Postgres,
            Way::Idem,
            &[First, Replay, Lone],
            &[RECIPE, Release],
        ),
        (
            Store::Sqlite,
            Way::Idem,
            &[First, Replay, Lone],
            &[RECIPE, Release],
        ),
        (
            Store::Redis,
            Way::Resume,
            &[First, Replay],
            &[PLAIN, Release],
        ),
        (Store::Postgres, Way::Resume, &[First], &[PLAIN, Release]),
        (Store::Redis, Way::Sealed, &[First], &[PLAIN]),
        (Store::Replicated, Way::Idem, &[First], &[Unwaited]),
        (
            Store::Postgres,
            Way::ThreeSteps,
            &[First],
            &[Rival::Way(Way::Durare), Release],
        ),
    ]
};

/// A server, with a store that no other uses.
struct Contender {
    server: Server,
    turns: Vec<Turn>,
    _redis: Vec<Redis>,
    _folder: TempDir,
}

impl Contender {
    async fn start(
        (store, way, load): (Store, Way, Load),
        rival: Option<Rival>,
        release: &str,
        database: &str,
    ) -> Self {
        let folder = TempDir::new().unwrap();
        let redis = match store {
            Store::Redis => vec![Redis::start("").await],
            Store::Valkey => vec![Setup::of(Flavour::Valkey).start().await],
            Store::Replicated => Setup::PLAIN.replicated(1).await,
            Store::Memory | Store::Postgres | Store::Sqlite => Vec::new(),
        };
        let url = match (store, rival) {
            (Store::Memory, _) => "memory:".into(),
            (Store::Replicated, Some(Rival::Unwaited)) => redis[0].url() + "?replicas=0",
            (Store::Redis | Store::Valkey | Store::Replicated, _) => redis[0].url(),
            (Store::Postgres, _) => database.into(),
            (Store::Sqlite, _) => format!("sqlite://{}/idem.db", folder.path().display()),
        };
        let (program, way) = match rival {
            Some(Rival::Release) => (release, way),
            Some(Rival::Way(other)) => ("server", other),
            Some(Rival::Unwaited) | None => ("server", way),
        };
        // A bare handler has no replays.
        let load = if way == Way::Bare { Load::First } else { load };
        Self {
            server: Server::start(program, way, &url, database, load).await,
            turns: Vec::new(),
            _redis: redis,
            _folder: folder,
        }
    }

    fn spread(&self, of: fn(&Turn) -> f64, digits: usize) -> String {
        spread(self.turns.iter().map(of), digits)
    }
}

async fn new_database(postgres: Option<&Postgres>, number: usize) -> String {
    let Some(postgres) = postgres else {
        return String::new();
    };
    sql(
        &postgres.url(),
        &format!("CREATE DATABASE postgres{number}"),
    )
    .await;
    let url = format!("{}{number}", postgres.url());
    sql(&url, steps::TABLE).await;
    url
}

async fn compare(row: (Store, Way, Load), rivals: &[Rival], args: &Args, title: &str) {
    let postgres = match row.0 {
        Store::Postgres => Some(Postgres::start(&["fsync=on"]).await),
        _ => None,
    };
    // Ours is second, so that its turn is next to those of the first two rivals.
    let mut order: Vec<_> = rivals.iter().copied().map(Some).collect();
    order.insert(1, None);
    let mut all = Vec::new();
    for rival in &order {
        let database = new_database(postgres.as_ref(), all.len()).await;
        all.push(Contender::start(row, *rival, &args.release, &database).await);
    }
    let mut places: Vec<_> = (0..all.len()).collect();
    for _ in 0..args.rounds {
        for place in &places {
            let turn = all[*place].server.turn().await;
            all[*place].turns.push(turn);
        }
        places.reverse();
    }

    let ours = all.remove(1);
    for (rival, theirs) in rivals.iter().zip(all) {
        let pairs = ours.turns.iter().zip(&theirs.turns);
        println!(
            "| {title} | {rival:?} | {} | {} | {} | {} |",
            spread(pairs.map(|(a, b)| a.per_second / b.per_second), 2),
            ours.spread(|turn| turn.per_second, 0),
            ours.spread(|turn| turn.cpu_micros, 1),
            theirs.spread(|turn| turn.cpu_micros, 1),
        );
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let args = Args::parse();
    println!("| Row | Against | Ratio | Requests a second | Our CPU, µs | Their CPU, µs |");
    println!("|---|---|---|---|---|---|");
    for &(store, way, loads, rivals) in ROWS {
        for &load in loads {
            let title = format!("{store:?}, {way:?}, {load:?}").to_lowercase();
            if args.only.iter().any(|part| title.contains(part)) {
                compare((store, way, load), rivals, &args, &title).await;
            }
        }
    }
}
