//! Checks that a [`Store`] keeps the trait's rules. One line runs it:
//!
//! ```
//! # use idem_runtime::store::MemoryStore as MyStore;
//! # #[tokio::main] async fn main() {
//! idem_runtime::store::conformance::run(MyStore::new()).await;
//! # }
//! ```

mod index;

use std::{collections::HashMap, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Record, Store, Stored};
use crate::format::{
    downstream::Series,
    fingerprint::Fingerprint,
    id::RecordId,
    record::{Contents, Detail, Phase, Progress, Resumption, StoredResponse, Token},
};

const LONG: Duration = Duration::from_mins(10);
const SHORT: Duration = Duration::from_millis(300);
/// How far a store's idea of the time left may be from ours, on a busy machine.
const SLACK: Duration = Duration::from_secs(30);
const RIVALS: usize = 32;

/// Runs the whole suite, in a few seconds. The store need not be empty: the suite uses random ids,
/// and its records expire by themselves. It checks the [index](Store::index) too, if there is one.
///
/// # Panics
///
/// At the first rule that the store breaks, naming the rule.
pub async fn run(store: impl Store) {
    let store = Checked(store);
    insert_keeps_the_first_record(&store).await;
    replace_needs_the_revision(&store).await;
    a_damaged_record_can_be_replaced(&store).await;
    renew_changes_only_the_time(&store).await;
    append_is_a_replace(&store).await;
    a_record_goes_through_every_phase(&store).await;
    bytes_come_back_whole(&store).await;
    one_rival_wins(&store).await;
    an_expired_record_is_absent(&store).await;
    a_scan_sees_every_record(&store).await;
    if let Some(index) = store.0.index() {
        index::run(&store, index).await;
    }
    store.0.check().await.expect("`check` failed");
}

/// A store whose calls must not fail.
struct Checked<S>(S);

impl<S: Store> Checked<S> {
    async fn insert(&self, id: RecordId, record: &Record, life: Duration) -> Option<Record> {
        self.0
            .insert(id, record, life)
            .await
            .expect("`insert` failed")
    }

    async fn replace(&self, id: RecordId, old: &Record, new: &Record, life: Duration) -> bool {
        self.0
            .replace(id, old.revision(), new, life)
            .await
            .expect("`replace` failed")
    }

    async fn renew(&self, id: RecordId, record: &Record, life: Duration) -> bool {
        self.0
            .renew(id, record, life)
            .await
            .expect("`renew` failed")
    }

    async fn read(&self, id: RecordId) -> Option<Stored> {
        self.0.read(id).await.expect("`read` failed")
    }

    async fn fresh(&self, body: &[u8], life: Duration) -> (RecordId, Record) {
        let id = RecordId::random();
        let record = record(body);
        assert_eq!(
            self.insert(id, &record, life).await,
            None,
            "`insert` returns nothing for a new id"
        );
        (id, record)
    }

    async fn expect(&self, id: RecordId, record: &Record, life: Duration, rule: &str) {
        let found = self
            .read(id)
            .await
            .unwrap_or_else(|| panic!("{rule}: the record is gone"));
        assert_eq!(found.record, *record, "{rule}");
        let remaining = found.remaining;
        assert!(
            remaining <= life && remaining + SLACK > life,
            "{rule}: {remaining:?} is left of {life:?}"
        );
    }
}

fn record(body: &[u8]) -> Record {
    let detail = Detail::Finished(StoredResponse {
        status: 200,
        headers: &[],
        body,
    });
    let revision = Token::random().last();
    let fingerprint = Fingerprint(rand::random());
    Contents {
        revision,
        phase: Phase::Completed,
        fingerprint,
        series: Series::default(),
        detail,
    }
    .encode()
}

async fn insert_keeps_the_first_record(store: &Checked<impl Store>) {
    assert_eq!(
        store.read(RecordId::random()).await,
        None,
        "`read` returns nothing for a new id"
    );
    let (id, first) = store.fresh(b"first", LONG).await;
    let found = store.insert(id, &record(b"second"), LONG * 2).await;
    assert_eq!(
        found.as_ref(),
        Some(&first),
        "`insert` returns the record in its way"
    );
    store
        .expect(id, &first, LONG, "a refused `insert` changes nothing")
        .await;
    let again = store.insert(id, &first, LONG).await;
    assert!(
        again.is_none_or(|found| found == first),
        "a repeated `insert` succeeds, or finds itself"
    );
}

async fn replace_needs_the_revision(store: &Checked<impl Store>) {
    let (id, first) = store.fresh(b"first", LONG * 2).await;
    let second = record(b"second");
    let absent = RecordId::random();
    assert!(
        !store.replace(absent, &first, &second, LONG).await,
        "`replace` refuses an absent record"
    );
    assert_eq!(store.read(absent).await, None, "`replace` creates nothing");

    let same_owner = first.with_phase(first.revision().owner.first(), Phase::Completed);
    for wrong in [&second, &same_owner] {
        assert!(
            !store.replace(id, wrong, &second, LONG).await,
            "`replace` compares the whole revision"
        );
    }
    store
        .expect(id, &first, LONG * 2, "a refused `replace` changes nothing")
        .await;
    assert!(
        store.replace(id, &first, &second, LONG).await,
        "`replace` accepts the revision that it holds"
    );
    store
        .expect(
            id,
            &second,
            LONG,
            "`replace` sets the record, and its life from now",
        )
        .await;
    assert!(
        !store.replace(id, &first, &first, LONG).await,
        "a replaced revision is refused"
    );
}

async fn a_damaged_record_can_be_replaced(store: &Checked<impl Store>) {
    let (id, damaged) = store.fresh(b"first", LONG * 2).await;
    let second = record(b"second");
    let replace = async |old| {
        store
            .0
            .replace_damaged(id, old, &second, LONG)
            .await
            .expect("`replace_damaged` failed")
    };
    assert!(
        !replace(&second).await,
        "`replace_damaged` refuses another record"
    );
    assert!(
        replace(&damaged).await,
        "`replace_damaged` accepts the record that it holds"
    );
    store
        .expect(
            id,
            &second,
            LONG,
            "`replace_damaged` sets the record, and its life from now",
        )
        .await;
}

async fn renew_changes_only_the_time(store: &Checked<impl Store>) {
    let (id, first) = store.fresh(b"first", LONG).await;
    assert!(
        !store.renew(id, &record(b"other"), LONG * 2).await,
        "`renew` refuses another revision"
    );
    store
        .expect(id, &first, LONG, "a refused `renew` changes nothing")
        .await;
    assert!(
        store.renew(id, &first, LONG * 2).await,
        "`renew` accepts the record that it holds"
    );
    store
        .expect(id, &first, LONG * 2, "`renew` sets the life from now")
        .await;

    let second = record(b"second");
    assert!(
        store.replace(id, &first, &second, LONG).await,
        "a renewed record keeps its revision"
    );
    store
        .expect(id, &second, LONG, "a renewal does not outlive its record")
        .await;
    assert!(
        !store.renew(RecordId::random(), &first, LONG).await,
        "`renew` refuses an absent record"
    );
}

async fn append_is_a_replace(store: &Checked<impl Store>) {
    let id = RecordId::random();
    let detail = Detail::Unfinished(Progress {
        attempt: 1,
        ..Progress::default()
    });
    let (revision, fingerprint) = (Token::random().first(), Fingerprint([0; 16]));
    let mut held = Contents {
        revision,
        phase: Phase::Started,
        fingerprint,
        series: Series::default(),
        detail,
    }
    .encode();
    let append = async |old: &Record, new: &Record, life| {
        store
            .0
            .append(id, old.revision(), new, old.as_bytes().len(), life)
            .await
            .expect("`append` failed")
    };
    assert!(
        !append(&held, &held.next(), LONG).await,
        "`append` refuses an absent record"
    );
    store.insert(id, &held, LONG).await;
    for (value, life) in [(&b"\0\xff"[..], LONG * 2), (&[7; 3000], LONG)] {
        let next = held.with_step("step", value, &[]);
        assert!(
            append(&held, &next, life).await,
            "`append` accepts the revision that it holds"
        );
        assert!(
            !append(&held, &next, LONG * 3).await,
            "`append` refuses an earlier revision"
        );
        store
            .expect(
                id,
                &next,
                life,
                "`append` sets the whole record, and its life from now",
            )
            .await;
        held = next;
    }
    assert!(
        append(&held, &held.next(), LONG).await,
        "`append` may add nothing"
    );
    store
        .expect(id, &held.next(), LONG, "`append` sets the revision")
        .await;
}

/// A store may treat a claim, a step and an ending each in its own way.
async fn a_record_goes_through_every_phase(store: &Checked<impl Store>) {
    let resumable = Resumption {
        name: "conformance",
        tries: 1,
        parameters: b"\x02\x02{}",
        ..Resumption::default()
    };
    for resumption in [None, Some(resumable)] {
        let (id, [first, second, third]) = (RecordId::random(), [(); 3].map(|()| Token::random()));
        let progress = Progress {
            attempt: 1,
            kept: LONG,
            key: "k",
            method: "POST",
            path: "/",
            resumption,
            ..Progress::default()
        };
        let fingerprint = Fingerprint(rand::random());
        let detail = Detail::Unfinished(progress);
        let mut held = Contents {
            revision: first.first(),
            phase: Phase::Started,
            fingerprint,
            series: Series::default(),
            detail,
        }
        .encode();
        assert_eq!(
            store.insert(id, &held, LONG * 2).await,
            None,
            "`insert` stores a started record"
        );
        let stepped = held.with_step("charge", b"1", &[]);
        for (next, life) in [
            (stepped.clone(), LONG * 2),
            (stepped.with_phase(first.last(), Phase::Failed), LONG),
            (stepped.with_phase(second.first(), Phase::Started), LONG * 2),
            (stepped.with_phase(second.last(), Phase::Unknown), LONG),
            (stepped.with_phase(third.first(), Phase::Started), LONG * 2),
            (Record::vacant(third), SLACK),
        ] {
            assert!(
                store.renew(id, &held, LONG * 3).await,
                "`renew` accepts an unfinished record"
            );
            store
                .expect(
                    id,
                    &held,
                    LONG * 3,
                    "`renew` sets the life of an unfinished record",
                )
                .await;
            let found = store.insert(id, &record(b"rival"), LONG).await;
            assert_eq!(
                found.as_ref(),
                Some(&held),
                "`insert` returns the unfinished record in its way"
            );
            assert!(
                store.replace(id, &held, &next, life).await,
                "`replace` accepts an unfinished record"
            );
            store
                .expect(id, &next, life, "`replace` stores a record of any phase")
                .await;
            assert!(
                !store.renew(id, &held, LONG).await,
                "`renew` refuses an earlier revision"
            );
            held = next;
        }
    }
}

async fn bytes_come_back_whole(store: &Checked<impl Store>) {
    let every_byte: Vec<u8> = (0..=u8::MAX).cycle().take(256 << 10).collect();
    for body in [&[][..], b"'\\\0\r\n\"{}$1", &every_byte] {
        let (id, record) = store.fresh(body, LONG).await;
        store
            .expect(id, &record, LONG, "a record's bytes come back whole")
            .await;
    }
    let (id, newer) = (RecordId::random(), Record::from_bytes(&[u8::MAX; 40]));
    store.insert(id, &newer, SLACK).await;
    store
        .expect(
            id,
            &newer,
            SLACK,
            "a record of an unknown format is kept as it is",
        )
        .await;

    let century = Duration::from_hours(200 * 365 * 24);
    let (id, record) = store.fresh(b"", century).await;
    store
        .expect(id, &record, century, "a life may be two hundred years")
        .await;
    store.replace(id, &record, &record, SHORT).await;
}

async fn one_rival_wins(store: &Checked<impl Store>) {
    for _ in 0..8 {
        let id = RecordId::random();
        let rivals: Vec<_> = (0..RIVALS).map(|_| record(b"insert")).collect();
        let found = join_all(rivals.iter().map(|rival| store.insert(id, rival, LONG))).await;
        let winners: Vec<_> = rivals
            .iter()
            .zip(&found)
            .filter(|(_, found)| found.is_none())
            .collect();
        let [(first, _)] = winners[..] else {
            panic!("{} simultaneous inserts won", winners.len())
        };
        assert!(
            found.iter().flatten().all(|found| found == first),
            "the losers of an `insert` see the winner"
        );

        let rivals: Vec<_> = (0..RIVALS).map(|_| record(b"replace")).collect();
        let won = join_all(
            rivals
                .iter()
                .map(|rival| store.replace(id, first, rival, LONG)),
        )
        .await;
        let winners: Vec<_> = rivals.iter().zip(won).filter(|(_, won)| *won).collect();
        let [(second, _)] = winners[..] else {
            panic!("{} simultaneous replaces won", winners.len())
        };
        store
            .expect(id, second, LONG, "the winner of a `replace` is stored")
            .await;
    }
}

async fn an_expired_record_is_absent(store: &Checked<impl Store>) {
    let since = Instant::now();
    let (id, old) = store.fresh(b"old", SHORT).await;
    while store.read(id).await.is_some() {
        assert!(since.elapsed() < SLACK, "a record expires");
        sleep(SHORT / 20).await;
    }
    assert!(
        since.elapsed() + Duration::from_millis(5) >= SHORT,
        "a record lives for its whole life"
    );
    assert!(
        !store.renew(id, &old, LONG).await,
        "`renew` refuses an expired record"
    );
    assert!(
        !store.replace(id, &old, &old, LONG).await,
        "`replace` refuses an expired record"
    );
    assert!(
        !scan(store).await.contains_key(&id),
        "a scan leaves out an expired record"
    );

    let rivals: Vec<_> = (0..RIVALS).map(|_| record(b"new")).collect();
    let found = join_all(rivals.iter().map(|rival| store.insert(id, rival, LONG))).await;
    assert_eq!(
        found.iter().filter(|found| found.is_none()).count(),
        1,
        "one `insert` wins an expired id"
    );
    assert!(
        !found.contains(&Some(old)),
        "`insert` never returns an expired record"
    );
}

async fn a_scan_sees_every_record(store: &Checked<impl Store>) {
    let mut written = Vec::new();
    for _ in 0..40 {
        written.extend(join_all((0..RIVALS).map(|_| store.fresh(b"scan", LONG))).await);
    }
    let seen = scan(store).await;
    for (id, record) in written {
        let found = seen.get(&id).expect("a scan sees every live record");
        assert_eq!(found.record, record, "a scan pairs each id with its record");
        assert!(
            found.remaining <= LONG && found.remaining > LONG / 2,
            "a scan reports the time left"
        );
    }
}

async fn scan(store: &Checked<impl Store>) -> HashMap<RecordId, Stored> {
    let mut seen = HashMap::new();
    let mut from = None;
    loop {
        let page = store.0.scan(from).await.expect("`scan` failed");
        seen.extend(page.records);
        from = page.next;
        if from.is_none() {
            return seen;
        }
    }
}
