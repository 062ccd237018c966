//! The bytes of every stored format, worked out from `docs/internals/formats.md` apart from this
//! crate's code.
//!
//! Users have these in their stores. If a test here fails, fix the code and not the bytes.

mod format_2;
mod format_3;
mod format_4;
mod rows;

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};

#[cfg(feature = "encryption")]
pub use self::format_2::{MARKED, RESUMABLE, SEALED};
pub use self::{
    format_3::UNDOING,
    format_4::{BOOKS, EARLY, LEFT_TO_CLIENT, WITH_TRAILERS},
};
use super::{
    downstream::{DownstreamKeys, Series},
    fingerprint::{Fingerprint, Payload},
    id::RecordId,
    record::{Contents, Detail, Phase, Progress, Record, StoredResponse, Token, Unreadable},
    response,
    scope::{Global, Parts},
};

const STARTED: &str = "0101020304050607080000000101aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa0280b8992980a0f1c2b134036b2d3104504f5354042f70617906636861726765062263685f3122";
const FAILED: &str = "010102030405060708ffffffff02aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa0280b8992980a0f1c2b134036b2d3104504f5354042f70617906636861726765062263685f3122";
const UNKNOWN: &str = "010102030405060708ffffffff03aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa0280b8992980a0f1c2b134036b2d3104504f5354042f70617906636861726765062263685f3122";
pub const COMPLETED: &str = "010102030405060708ffffffff04aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaac901100100086c6f636174696f6e042f6f2f31027b7d";
const NOT_STORED: &str = "010102030405060708ffffffff05aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaac8010000";
const RESERVATION: &str =
    "0101020304050607080000000001aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa000000000000";
const VACANT: &str = "010102030405060708ffffffff06aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";

fn record(golden: &str) -> Record {
    Record::from_bytes(&hex::decode(golden).unwrap())
}

/// Earlier formats are only read. So `golden` must say all that `written`, which is of the latest,
/// does.
#[track_caller]
fn assert_reads_as(golden: &str, written: &Record) {
    assert_eq!(record(golden).decode().unwrap(), written.decode().unwrap());
}

#[test]
fn ids_and_downstream_keys() {
    let id = RecordId::derive("", "", &Parts::of("alice"), "k-1");
    assert_eq!(id.to_string(), "ffe476ef14535f54bb1613fc8631ccc6");
    assert_eq!(
        DownstreamKeys::of_id(id).get("charge"),
        "44799078-ecfc-8d73-818c-ef6c0a3006b1"
    );
    let id = RecordId::derive("shop", "refunds", &Parts::of(&(7_u8, 42_i64)), "k-1");
    assert_eq!(id.to_string(), "ebf76ac797889db6a06df03f13f77599");
    assert_eq!(
        RecordId::derive("", "", &Parts::of(&Global), "k-1").to_string(),
        "c4044c524ac4fa511fdd18b03ee53efa"
    );
}

#[test]
fn fingerprints() {
    let json = r#"{"b":"ñ","a":[150,-0.0,0.01,null,true,false]}"#.as_bytes();
    let large = format!(r#"[{{"x":"{}"}},1e1000000000000000000]"#, "y".repeat(2000));
    let body = |content_type: &'static str, bytes| Payload::Body {
        content_type: content_type.as_bytes(),
        bytes,
    };
    for (query, payload, golden) in [
        (
            "",
            body("application/json", json),
            "5ac7156b4fbd36cd7893ac51db6e3a69",
        ),
        (
            "",
            body("application/json", large.as_bytes()),
            "67f5b3e22a89ad583090f4e2db350cf8",
        ),
        (
            "b&a=x+y",
            body("application/x-www-form-urlencoded", b"b&a=x+y"),
            "f18f98844d2a3ca51becbe4b50b170ae",
        ),
        (
            "",
            body(
                "multipart/form-data; boundary=z",
                b"--z\r\nA: 1\r\n\r\nhi\r\n--z--\r\n",
            ),
            "ed139c84e6c7d7b0192e83807b89cdeb",
        ),
        (
            "",
            body("text/plain; charset=Latin1", b"\xf1"),
            "0313a08ef64410e4c153c6d44e037aa9",
        ),
        ("", body("", b""), "4fc8850ccfaf6ec0474f427b9b55d820"),
        ("", Payload::Value(json), "7fbe774ad1edd86fbef9d6a4c0f9ace9"),
    ] {
        assert_eq!(
            hex::encode(Fingerprint::of_request("POST", "/pay", query, payload).0),
            golden
        );
    }
    assert_eq!(
        hex::encode(Fingerprint::of_job(json).0),
        "9f5d2160580b38dcecdaeb82583281e8"
    );
}

#[test]
fn records() {
    let (token, fingerprint) = (Token(0x0102_0304_0506_0708), Fingerprint([0xaa; 16]));
    let write = |revision, phase, detail| {
        Contents {
            revision,
            phase,
            fingerprint,
            series: Series::default(),
            detail,
        }
        .encode()
    };
    let progress = Progress {
        attempt: 2,
        kept: Duration::from_hours(24),
        started_at: Duration::from_hours(500_000),
        key: "k-1",
        method: "POST",
        path: "/pay",
        ttl: Duration::from_hours(24),
        ..Progress::default()
    };
    let started = write(token.first(), Phase::Started, Detail::Unfinished(progress)).with_step(
        "charge",
        b"\"ch_1\"",
        &[],
    );
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::LOCATION, "/o/1"),
    ];
    let headers: HeaderMap = headers
        .into_iter()
        .map(|(name, value)| (name, HeaderValue::from_static(value)))
        .collect();
    let encoded = response::encode_headers(&headers, false);
    let finished = |status, headers, body| {
        Detail::Finished(StoredResponse {
            status,
            headers,
            body,
        })
    };

    for (written, golden) in [
        (started.clone(), STARTED),
        (started.with_phase(token.last(), Phase::Failed), FAILED),
        (started.with_phase(token.last(), Phase::Unknown), UNKNOWN),
        (
            write(
                token.last(),
                Phase::Completed,
                finished(201, &encoded, b"{}"),
            ),
            COMPLETED,
        ),
        (
            write(token.last(), Phase::NotStored, finished(200, b"", b"")),
            NOT_STORED,
        ),
        (write(token.last(), Phase::Vacant, Detail::Nothing), VACANT),
        (
            write(
                token.first(),
                Phase::Started,
                Detail::Unfinished(Progress::default()),
            ),
            RESERVATION,
        ),
    ] {
        assert_reads_as(golden, &written);
        assert_eq!(record(golden).decode().unwrap().encode(), written);
    }
    assert!(record(RESERVATION).decode().unwrap().is_reservation());
    let response = response::decode(record(COMPLETED)).unwrap();
    assert_eq!(
        (
            response.status().as_u16(),
            response.headers(),
            &response.body()[..]
        ),
        (201, &headers, &b"{}"[..])
    );
}

#[test]
fn short_content_types() {
    let kinds = [
        "application/json",
        "text/plain; charset=utf-8",
        "text/html; charset=utf-8",
        "application/octet-stream",
    ];
    for (byte, kind) in (1..).zip(kinds) {
        let headers =
            HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(kind))]);
        assert_eq!(response::encode_headers(&headers, false)[..], [byte]);
    }
}

#[test]
fn a_record_that_is_cut_short_padded_or_newer_is_unreadable() {
    for len in (0..COMPLETED.len()).step_by(2) {
        assert_eq!(record(&COMPLETED[..len]).decode(), Err(Unreadable::Damaged));
    }
    for golden in [STARTED, COMPLETED, VACANT] {
        assert_eq!(
            record(&format!("{golden}00")).decode(),
            Err(Unreadable::Damaged)
        );
    }
    for version in [3, 5, 31, 32, 255] {
        let newer = COMPLETED.replacen("01", &hex::encode([version]), 1);
        assert_eq!(
            record(&newer).decode(),
            Err(Unreadable::NewerFormat(version))
        );
    }
    for junk in [&[0; 64][..], b"written by another program"] {
        assert_eq!(Record::from_bytes(junk).decode(), Err(Unreadable::Damaged));
    }
}

#[test]
fn sql_schemas() {
    use sha2::{Digest, Sha256};
    for (schema, golden) in [
        (
            include_str!("../../store/sql/postgres/schema.sql"),
            "061416c63ccce91fc80832db87879ffd710434574151a815b5b03aa02c98ea1e",
        ),
        (
            include_str!("../../store/sql/sqlite/schema.sql"),
            "de667fc8c5518e9d3524ef97ca599cea5831f2f7aea1c946023823565260c441",
        ),
    ] {
        assert_eq!(
            hex::encode(Sha256::digest(schema.replace('\r', ""))),
            golden,
            "a new schema needs a migration"
        );
    }
}
