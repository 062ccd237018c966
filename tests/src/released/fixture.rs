//! What one application of a release has stored, as text.
//!
//! A file starts with the answers that the release gave, each after its key. Each `==` line then
//! starts the commands that fill one [`Part`]. `{now+5}` is a time in ms from when the application
//! stopped, and a line that starts with `--` is a comment.

use std::{
    fmt::{self, Display},
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use super::{Site, redis_at};
use crate::{Kind, shop::sql};

/// A line of `tests/released/commits`.
#[derive(Debug, Clone, Copy)]
pub struct Release {
    pub commit: &'static str,
    /// The first line is the release of format 1, and so on.
    pub format: usize,
}

impl Release {
    pub fn all() -> impl Iterator<Item = Self> {
        include_str!("../../released/commits")
            .lines()
            .zip(1..)
            .map(|(commit, format)| Self { commit, format })
    }

    pub fn can_build(self, program: Program) -> bool {
        self.format
            >= match program {
                Program::Neighbour => 1,
                Program::Resumer => 2,
                Program::Undoer => 3,
            }
    }

    fn file(self, program: Program, kind: Kind) -> PathBuf {
        let name = format!("{}/{program}-{kind:?}.txt", &self.commit[..7]).to_lowercase();
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("it/released/fixtures")
            .join(name)
    }
}

/// An application in `tests/released`.
#[derive(Debug, Clone, Copy)]
pub enum Program {
    Neighbour,
    Resumer,
    Undoer,
}

impl Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Store,
    /// The SQLite store's second file.
    Leases,
    /// The application's own, which has `idem_steps`.
    Database,
}

#[derive(Default)]
pub struct Fixture {
    pub answers: Vec<(String, String)>,
    pub parts: Vec<(Part, String)>,
}

impl Fixture {
    /// The fixture of each release that can build `program`.
    pub fn each(program: Program, kind: Kind) -> impl Iterator<Item = (Release, Self)> {
        Release::all()
            .filter(move |release| release.can_build(program))
            .map(move |release| {
                let (file, commit) = (release.file(program, kind), release.commit);
                println!("Reading {}", file.display());
                let text = fs::read_to_string(file);
                (
                    release,
                    Self::parse(&text.unwrap_or_else(|error| {
                        panic!("{error}: run `tests/run fixtures {commit}`")
                    })),
                )
            })
    }

    fn parse(text: &str) -> Self {
        let mut fixture = Self::default();
        for line in text
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with("--"))
        {
            if let Some(name) = line.strip_prefix("== ") {
                let mut parts = [Part::Store, Part::Leases, Part::Database].into_iter();
                fixture.parts.push((
                    parts.find(|part| format!("{part:?}") == name).unwrap(),
                    String::new(),
                ));
            } else if let Some((_, commands)) = fixture.parts.last_mut() {
                commands.extend([line, "\n"]);
            } else {
                let (key, answer) = line.split_once(": ").unwrap();
                fixture.answers.push((key.into(), answer.into()));
            }
        }
        fixture
    }

    pub fn save(&self, release: Release, program: Program, kind: Kind) {
        let mut lines = vec![format!(
            "-- Written by `tests/run fixtures {}`. Do not edit it.",
            release.commit
        )];
        lines.extend(
            self.answers
                .iter()
                .map(|(key, answer)| format!("{key}: {answer}")),
        );
        lines.extend(
            self.parts
                .iter()
                .map(|(part, commands)| format!("\n== {part:?}\n{commands}")),
        );
        let file = release.file(program, kind);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, lines.join("\n") + "\n").unwrap();
    }

    pub fn answer(&self, key: &str) -> &str {
        &self.answers.iter().find(|(of, _)| of == key).unwrap().1
    }

    /// Fills `site`, as if the release had stopped just now.
    pub async fn load(&self, site: &Site) {
        self.load_ahead(site, Duration::ZERO).await;
    }

    /// The same, with every time later by `ahead`, so that a lease holds for that long.
    pub async fn load_ahead(&self, site: &Site, ahead: Duration) {
        let now = now_ms() + i64::try_from(ahead.as_millis()).unwrap();
        for (part, commands) in &self.parts {
            let (url, commands) = (site.url_of(*part), with_times(commands, now));
            if (site.kind, *part) == (Kind::Redis, Part::Store) {
                run_on_redis(&url, &commands);
            } else {
                sql(&url, &commands).await;
            }
        }
    }
}

pub fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap()
        .as_millis()
        .try_into()
        .unwrap()
}

fn with_times(commands: &str, now: i64) -> String {
    let mut pieces = commands.split("{now");
    let start = pieces.next().unwrap().to_owned();
    pieces.fold(start, |text, piece| {
        let (offset, rest) = piece.split_once('}').unwrap();
        text + &(now + offset.parse::<i64>().unwrap()).to_string() + rest
    })
}

fn run_on_redis(url: &str, commands: &str) {
    let mut connection = redis_at(url);
    for line in commands.lines() {
        let bytes = |word: &str| {
            word.strip_prefix("0x")
                .map_or(word.into(), |digits| hex::decode(digits).unwrap())
        };
        let words: Vec<Vec<u8>> = line.split(' ').map(bytes).collect();
        redis::Cmd::new().arg(words).exec(&mut connection).unwrap();
    }
}
