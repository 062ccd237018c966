//! Turns all that is in a store or a database into the commands that would put it back.

use std::process::Command;

use idem_tests::{
    Kind,
    released::{Part, Site, redis_at},
    shop::sql,
};
use redis::Commands;

/// The columns that hold a time.
const TIMES: [&str; 5] = [
    "created_at",
    "updated_at",
    "lease_until",
    "expires_at",
    "sweep_at",
];
/// SQLite's index entries expire in the year 9999, whenever they were put.
const NEVER: i64 = 253_370_764_800_000;

/// Times are counted from `now`.
pub async fn dump(site: &Site, part: Part, now: i64) -> String {
    let url = site.url_of(part);
    let lines = match (site.kind, part) {
        (Kind::Redis, Part::Store) => redis(&url, now),
        (Kind::Postgres, _) => postgres(&url, now).await,
        _ => sqlite(&url, now).await,
    };
    lines.join("\n")
}

fn relative(time: i64, now: i64) -> String {
    if time == NEVER {
        time.to_string()
    } else {
        format!("{{now{:+}}}", time - now)
    }
}

/// Shows the text in a value.
fn comment(bytes: &[u8]) -> String {
    let shown = |byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(*byte)
        } else {
            '.'
        }
    };
    format!("-- {}", bytes.iter().map(shown).collect::<String>())
}

fn redis(url: &str, now: i64) -> Vec<String> {
    let (mut server, mut lines) = (redis_at(url), Vec::new());
    let mut keys: Vec<String> = server.keys("*").unwrap();
    keys.sort();
    for key in keys {
        if key.starts_with("idem:due:") {
            for (entry, due) in server
                .zrange_withscores::<_, Vec<(Vec<u8>, i64)>>(&key, 0, -1)
                .unwrap()
            {
                lines.push(format!(
                    "ZADD {key} {} 0x{}",
                    relative(due, now),
                    hex::encode(entry)
                ));
            }
        } else {
            let record: Vec<u8> = server.get(&key).unwrap();
            lines.extend([
                comment(&record),
                format!("SET {key} 0x{}", hex::encode(record)),
            ]);
        }
        if let expiry @ 0.. = server.pexpire_time(&key).unwrap() {
            lines.push(format!("PEXPIREAT {key} {}", relative(expiry, now)));
        }
    }
    lines
}

async fn postgres(url: &str, now: i64) -> Vec<String> {
    let schema = Command::new("pg_dump")
        .args(["--schema-only", "--no-owner", url])
        .output()
        .unwrap();
    assert!(
        schema.status.success(),
        "{}",
        String::from_utf8_lossy(&schema.stderr)
    );
    // The rest is about the session that restores it.
    let is_schema = |line: &&str| {
        !line.is_empty()
            && !["--", "\\", "SET ", "SELECT "]
                .iter()
                .any(|start| line.starts_with(start))
    };
    let mut lines: Vec<_> = str::from_utf8(&schema.stdout)
        .unwrap()
        .lines()
        .filter(is_schema)
        .map(Into::into)
        .collect();
    for table in sql(
        url,
        "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' ORDER BY 1",
    )
    .await
    {
        let columns = format!(
            "SELECT attname || ' ' || atttypid::regtype FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attnum"
        );
        let columns = sql(url, &columns).await;
        let literals = columns.iter().map(|column| match column.split_once(' ').unwrap() {
            (name, "bytea") => format!(r"'''\x' || encode({name}, 'hex') || ''''"),
            (name, "timestamp with time zone") => {
                format!("'to_timestamp(@' || floor(extract(epoch FROM {name}) * 1000) || '@ / 1000.0)'")
            }
            (name, _) if TIMES.contains(&name) => format!("'@' || {name} || '@'"),
            (name, "text") => format!("quote_literal({name})"),
            (name, _) => format!("{name}::text"),
        });
        lines.extend(rows(url, &table, literals, now).await);
    }
    lines
}

async fn sqlite(url: &str, now: i64) -> Vec<String> {
    let mut lines = sql(
        url,
        "SELECT 'PRAGMA journal_mode = ' || journal_mode || ';' FROM pragma_journal_mode",
    )
    .await;
    lines.extend(
        sql(
            url,
            "SELECT sql || ';' FROM sqlite_schema WHERE sql IS NOT NULL ORDER BY rowid",
        )
        .await,
    );
    for table in sql(
        url,
        "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY 1",
    )
    .await
    {
        let columns = sql(
            url,
            &format!("SELECT name FROM pragma_table_info('{table}') ORDER BY cid"),
        )
        .await;
        let literals = columns.iter().map(|name| {
            if TIMES.contains(&name.as_str()) {
                format!("'@' || {name} || '@'")
            } else {
                format!("quote({name})")
            }
        });
        lines.extend(rows(url, &table, literals, now).await);
    }
    lines
}

/// Each of `literals` is SQL that writes one column's value as SQL, with a time between two `@`.
async fn rows(
    url: &str,
    table: &str,
    literals: impl Iterator<Item = String>,
    now: i64,
) -> Vec<String> {
    let literals: Vec<_> = literals
        .map(|literal| format!("coalesce({literal}, 'NULL')"))
        .collect();
    let select = format!(
        "SELECT {} FROM {table} ORDER BY 1",
        literals.join(" || ', ' || ")
    );
    let mut lines = Vec::new();
    for row in sql(url, &select).await {
        // A record, or a step's result, is the last column.
        let last = row.rsplit(", ").next().unwrap();
        let digits = ["X'", r"'\x"]
            .iter()
            .find_map(|start| last.strip_prefix(start)?.strip_suffix('\''));
        lines.extend(
            digits
                .filter(|digits| !digits.is_empty())
                .map(|digits| comment(&hex::decode(digits).unwrap())),
        );
        let piece = |(place, piece): (usize, &str)| {
            if place % 2 == 0 {
                piece.to_owned()
            } else {
                relative(piece.parse().unwrap(), now)
            }
        };
        lines.push(format!(
            "INSERT INTO {table} VALUES ({});",
            row.split('@').enumerate().map(piece).collect::<String>()
        ));
    }
    lines
}
