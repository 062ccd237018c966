//! Format 4, which is the one that is written, and the ids of its requests' rows.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};

use super::record;
use crate::format::{
    application::Application,
    downstream::{DownstreamKeys, Series, undo_step},
    fingerprint::Fingerprint,
    id::RecordId,
    index::Entry,
    record::{
        Account, Contents, Cover, Detail, Effect, Ended, History, Line, Mark, Phase, Progress,
        Record, Resumption, Ruling, State, Steps, StoredResponse, Token, Unreadable, Wait,
    },
    response::{self, Trailers},
    row::{ApplicationId, RowId},
};

const KEYED: &str = "2224afe1f004deb1af04d537e7efe5d8";
const STARTED: &str = "040102030405060708000000010103aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaae2a201028090fbd30980a0f1c2b134036b2d3104504f5354042f70617980b89929020474696c6c90bf050106636861726765062263685f3122";
const FAILED: &str = "040102030405060708ffffffff02032224afe1f004deb1af04d537e7efe5d8e2a2010280b8992980a0f1c2b1340004504f5354042f70617980b89929020474696c6c90bf050106636861726765062263685f3122";
pub const LEFT_TO_CLIENT: &str = "040102030405060708ffffffff0200aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaae2a20108636865636b6f757402c8dc03d00f030402027b7d042f706179028090fbd30980a0f1c2b134036b2d3104504f5354042f70617980b89929010473686f7090bf050105006964656d14ff0180b8992980a0f1c2b1340207000473686f7006636861726765062263685f312205006964656d09ff0406726566756e64";
pub const WITH_TRAILERS: &str = "040102030405060708ffffffff042224afe1f004deb1af04d537e7efe5d8c80111017f000b677270632d7374617475730130027b7d";
pub const BOOKS: &str = "05006964656d10ff0707636f6e6669726d010080aea60a05006964656d09ff0704686f6c64000105006964656d08ff07036c6f67020205006964656d09ff070466726565030305006964656d05ff0890bf0505006964656d03ff090005006964656d03ff090105006964656d03ff090205006964656d03ff090305006964656d03ff090405006964656d03ff0905";
const WITH_SERIES: &str =
    "040102030405060708ffffffff042224afe1f004deb1af04d537e7efe5d800e2a201c80100027b7d";
const FORGOTTEN: &str =
    "040102030405060708ffffffff060000000000000000000000000000000000888e98a8c0e080818101";
pub const EARLY: &str = "05006964656d09ff0bca010101027b7d05006964656d0cff0c0470616964e807a8f66d05006964656d08ff0bc90100026f6b";
const CLOSED: &str = "040102030405060708ffffffff0700000000000000000000000000000000";
const VACANT: &str = "040102030405060708ffffffff0600000000000000000000000000000000";

const TOKEN: Token = Token(0x0102_0304_0506_0708);
const FINGERPRINT: Fingerprint = Fingerprint([0xaa; 16]);
const DAY: Duration = Duration::from_hours(24);

fn progress() -> Progress<'static> {
    Progress {
        attempt: 2,
        kept: DAY * 30,
        started_at: Duration::from_hours(500_000),
        key: "k-1",
        method: "POST",
        path: "/pay",
        ttl: DAY,
        application: Application::Program("till"),
        age: Duration::from_secs(90),
        account: Account::Owed,
        ..Progress::default()
    }
}

fn series() -> Series {
    Series::of_period(progress().started_at, DAY)
}

/// With one step.
fn started(fingerprint: Fingerprint, progress: &Progress<'_>) -> Record {
    let detail = Detail::Unfinished(*progress);
    let claim = Contents {
        revision: TOKEN.first(),
        phase: Phase::Started,
        fingerprint,
        series: series(),
        detail,
    }
    .encode();
    claim.with_step("charge", b"\"ch_1\"", &[])
}

fn assert_golden(written: &Record, golden: &str) {
    assert_eq!(hex::encode(written), golden);
    assert_eq!(record(golden).decode().unwrap().encode(), *written);
}

#[test]
fn a_record_has_either_its_key_or_a_keyed_fingerprint() {
    let keyed = FINGERPRINT.keyed("k-1");
    assert_eq!(hex::encode(keyed.0), KEYED);
    assert_golden(&started(FINGERPRINT, &progress()), STARTED);
    let failed = started(
        keyed,
        &Progress {
            kept: DAY,
            key: "",
            ..progress()
        },
    );
    assert_golden(&failed.with_phase(TOKEN.last(), Phase::Failed), FAILED);
    for golden in [STARTED, FAILED] {
        assert_eq!(record(golden).decode().unwrap().keyed_fingerprint(), keyed);
    }
    assert_golden(&Record::vacant(TOKEN), VACANT);
}

#[test]
fn resumable_records() {
    let history = Some(History {
        ttl: DAY,
        first_started_at: progress().started_at,
        attempt: 2,
        ended: Some(Ended::LeftToClient),
        prefix: Some("shop"),
        ..History::default()
    });
    let forward = Resumption {
        name: "checkout",
        tries: 2,
        age: Duration::from_secs(61),
        pause: Duration::from_secs(2),
        in_doubt: true,
        given_up: true,
        is_undoing: false,
        parameters: b"\x02\x02{}",
        route: "/pay",
        history,
    };
    let undoing = LEFT_TO_CLIENT.replace("0200aaaa", "0202aaaa");
    for (resumption, golden) in [
        (forward, LEFT_TO_CLIENT),
        (
            Resumption {
                is_undoing: true,
                ..forward
            },
            &undoing,
        ),
    ] {
        let application = Application::Prefix("shop");
        let written = started(
            FINGERPRINT,
            &Progress {
                application,
                resumption: Some(resumption),
                ..progress()
            },
        );
        assert_golden(
            &written
                .with_mark(Mark::Undo("refund"))
                .with_phase(TOKEN.last(), Phase::Failed),
            golden,
        );
        assert_eq!(
            record(golden).decode().unwrap().resumption(),
            Some(resumption)
        );
    }
}

#[test]
fn a_response_with_trailers() {
    let one = |name, value| HeaderMap::from_iter([(name, HeaderValue::from_static(value))]);
    let headers = one(CONTENT_TYPE, "application/json");
    let trailers = one(HeaderName::from_static("grpc-status"), "0");
    let mut encoded = response::encode_headers(&headers, false);
    response::encode_trailers(&mut encoded, &trailers, false);
    let detail = Detail::Finished(StoredResponse {
        status: 200,
        headers: &encoded,
        body: b"{}",
    });
    let fingerprint = FINGERPRINT.keyed("k-1");
    assert_golden(
        &Contents {
            revision: TOKEN.last(),
            phase: Phase::Completed,
            fingerprint,
            series: Series::default(),
            detail,
        }
        .encode(),
        WITH_TRAILERS,
    );

    let read = response::decode(record(WITH_TRAILERS)).unwrap();
    assert_eq!(
        (
            read.headers(),
            &read.extensions().get::<Trailers>().unwrap().0
        ),
        (&headers, &trailers)
    );
}

#[test]
fn replies_and_waits() {
    let reply = |status, headers, body| StoredResponse {
        status,
        headers,
        body,
    };
    let (interim, last) = (reply(202, &[1], b"{}"), reply(201, &[], b"ok"));
    let wait = Wait {
        name: "paid",
        since: Duration::from_secs(1),
        until: Duration::from_secs(1801),
    };
    let marks = [Mark::Reply(interim), Mark::Wait(wait), Mark::Reply(last)];
    let written = marks
        .into_iter()
        .fold(record(STARTED), |record, mark| record.with_mark(mark));
    assert_golden(&written, &[STARTED, EARLY].concat());
    let bytes = hex::decode(EARLY).unwrap();
    let steps = Steps(&bytes);
    assert_eq!(steps.replies().collect::<Vec<_>>(), [interim, last]);
    assert_eq!(steps.final_reply(), Some(last));
    assert_eq!(steps.open_waits().collect::<Vec<_>>(), [wait]);

    // How its last attempt ended is the byte after that attempt's number.
    let asleep = record(&LEFT_TO_CLIENT.replace("c2b134020700", "c2b134020c00"));
    assert!(asleep.decode().unwrap().is_asleep());
    let id = RecordId::from_bytes([0xaa; 16]);
    assert_eq!(
        hex::encode(&Entry::asleep(id, TOKEN).as_bytes()[16..]),
        "0102030405060708"
    );
    assert_eq!(
        &Entry::wake(id, TOKEN).as_bytes()[16..],
        b"wake\x05\x06\x07\x08"
    );
}

#[test]
fn a_key_that_has_had_no_effect() {
    assert_golden(&Record::closed(TOKEN), CLOSED);
    for (byte, account) in [("05", Account::Cleared), ("06", Account::OwedAgain)] {
        let found = record(&FAILED.replace("90bf0501", &format!("90bf05{byte}")));
        assert_eq!(found.progress().unwrap().account, account);
    }
}

#[test]
fn one_that_is_cut_short_is_damaged() {
    for len in (0..WITH_TRAILERS.len()).step_by(2) {
        assert_eq!(
            record(&WITH_TRAILERS[..len]).decode(),
            Err(Unreadable::Damaged)
        );
    }
}

#[test]
fn the_ids_of_rows() {
    for (application, row, owner) in [
        (
            Application::Program("till"),
            "ffe476ef14535f54bb1613fc8631ccc6df7ac3c08694bde5b561bd64629b41b2",
            "c8e5f5514db9eb63d74e6684d81e145f",
        ),
        (
            Application::Prefix("shop"),
            "ffe476ef14535f54bb1613fc8631ccc68b1677e83452d8829d8b90a5fb79632a",
            "880c6d0303726fb28d72d955c5edf2b8",
        ),
    ] {
        let id = "ffe476ef14535f54bb1613fc8631ccc6".parse().unwrap();
        assert_eq!(
            hex::encode(RowId::derive(id, FINGERPRINT, "k-1", application, "reserve").as_bytes()),
            row
        );
        assert_eq!(
            hex::encode(ApplicationId::derive(application, "").as_bytes()),
            owner
        );
    }
}

#[test]
fn downstream_keys_and_their_series() {
    let keys = DownstreamKeys {
        id: "ffe476ef14535f54bb1613fc8631ccc6".parse().unwrap(),
        fingerprint: FINGERPRINT.keyed("k-1"),
        series: series(),
    };
    assert_eq!(keys.get("charge"), "bb0ea086-bce9-80ec-946f-31793f2a1f36");
    assert_eq!(undo_step("charge"), "charge (undo)");

    let completed = Contents {
        revision: TOKEN.last(),
        phase: Phase::Completed,
        fingerprint: keys.fingerprint,
        series: keys.series,
        detail: Detail::Finished(StoredResponse {
            status: 200,
            headers: &[],
            body: b"{}",
        }),
    };
    assert_golden(&completed.encode(), WITH_SERIES);
    assert_golden(
        &Record::vacant_with(TOKEN, Series::apart(TOKEN.0)),
        FORGOTTEN,
    );
}

#[test]
fn the_marks_of_the_books() {
    let effects = [
        ("confirm", Cover::Undo, State::Sent(Duration::from_hours(6))),
        ("hold", Cover::Nothing, State::Committing),
        ("log", Cover::NeedsNoUndo, State::Done),
        ("free", Cover::InUndo, State::Absent),
    ];
    let effects = effects.map(|(name, cover, state)| Mark::Effect(Effect { name, cover, state }));
    let rulings = [
        Ruling::UndoAllOrNone,
        Ruling::UndoWhatCanBe,
        Ruling::LetStand,
        Ruling::Repeat,
        Ruling::Release,
        Ruling::Unexplained,
    ];
    let marks = (effects.into_iter())
        .chain([Mark::Crash(Duration::from_secs(90))])
        .chain(rulings.map(Mark::Ruling));
    let add = |record: Record, mark| record.with_mark(mark);
    let golden = format!("{STARTED}{BOOKS}");
    assert_golden(&marks.fold(record(STARTED), add), &golden);

    let golden = record(&golden);
    let read = golden.steps().lines().filter_map(|line| match line {
        Line::Mark(mark) => Some(mark),
        Line::Result(_) => None,
    });
    assert_eq!(read.fold(record(STARTED), add), golden);
}

#[test]
fn the_first_requests_trace() {
    let golden = format!("{STARTED}05006964656d06ff0a03616263");
    assert_golden(&record(STARTED).with_mark(Mark::Trace("abc")), &golden);
    assert_eq!(record(&golden).steps().traceparent(), Some("abc"));
}
