//! What the targets in `fuzz/` run: each parser, with a property that it must keep on any input.

use std::time::Duration;

use crate::{
    format::{
        application::Application,
        fingerprint::{Fingerprint, Payload},
        key::Key,
        record::{Record, Steps, StoredResponse, Token, Unreadable},
        response,
        write::Stored,
    },
    protocol::{
        books::Books,
        claim::{AnswerInstead, Claim, ClaimMove, Request},
        due::{Due, Here, due},
        policy::{OnCrash, Policy},
        settle,
        status::Status,
        undo::{Trail, plan},
    },
};

fn of(content_type: &[u8], bytes: &[u8]) -> Fingerprint {
    Fingerprint::of_request(
        "POST",
        "/",
        "",
        Payload::Body {
            content_type,
            bytes,
        },
    )
}

/// White space is ignored in whatever `serde_json` accepts, and counts in whatever is not JSON.
pub fn json(data: &[u8]) {
    let same = of(b"application/json", data) == of(b"application/json", &[data, b"\n"].concat());
    let text = data.strip_prefix("\u{feff}".as_bytes()).unwrap_or(data);
    assert!(same || serde_json::from_slice::<serde_json::Value>(text).is_err());
    assert!(!same || serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok());
}

/// One more pair always makes a difference.
pub fn form(data: &[u8]) {
    let kind = b"application/x-www-form-urlencoded";
    assert_ne!(of(kind, data), of(kind, &[data, b"&a"].concat()));
}

/// Any content may be a part, under any boundary that it does not contain.
pub fn multipart(data: &[u8]) {
    let under = |boundary: &str| {
        let body = [
            format!("--{boundary}\r\n").as_bytes(),
            data,
            format!("\r\n--{boundary}--").as_bytes(),
        ]
        .concat();
        of(
            format!("multipart/form-data; boundary={boundary}").as_bytes(),
            &body,
        )
    };
    let one = under("b");
    let other = under("c");
    assert!(
        one == other
            || data
                .windows(3)
                .any(|window| window == b"--b" || window == b"--c")
    );
    let kind = b"multipart/form-data; boundary=b";
    assert_ne!(of(kind, data), of(kind, &[data, b"x"].concat()));
}

/// No media type hides a change of the body.
pub fn media_type(data: &[u8]) {
    assert_ne!(of(data, b"1"), of(data, b"2"));
}

/// A key that is accepted is the same key when quoted, and when repeated.
pub fn key(data: &[u8]) {
    if let Some(Ok(key)) = Key::from_header([data]) {
        let quoted = format!(
            "\"{}\"",
            key.as_str().replace('\\', "\\\\").replace('"', "\\\"")
        );
        for value in [format!("{quoted}, {quoted}"), quoted] {
            assert_eq!(
                Key::from_header([value])
                    .and_then(Result::ok)
                    .as_ref()
                    .map(Key::as_str),
                Some(key.as_str())
            );
        }
    }
}

/// What decodes survives being written again, and its headers decode or are refused.
pub fn record(data: &[u8]) {
    let record = Record::from_bytes(data);
    if let Ok(contents) = record.decode() {
        assert_eq!(contents.encode().decode(), Ok(contents));
        // Whatever marks it has, its books add up, and lose nothing with those of absent effects.
        let steps = contents.steps();
        let names = |steps| {
            let books = Books::of(steps);
            let names = books.balances().into_iter().map(|it| it.name.to_owned());
            names.collect::<Vec<_>>()
        };
        assert_eq!(names(Steps(&steps.without_absent_effects())), names(steps));
        if let Ok(response) = response::decode(record.clone()) {
            assert_eq!(
                contents.response().map(|stored| stored.body),
                Some(&response.body()[..])
            );
        }
    }
}

/// Format 2. Saved parameters survive being written again. Nothing opens that the key did not seal,
/// and what it seals opens whole, under its own id alone.
#[cfg(feature = "encryption")]
pub fn format_2(data: &[u8]) {
    use crate::format::{id::RecordId, parameters, record::Cipher};

    let (cipher, id) = (Cipher::new([1; 32]), RecordId::from_bytes([2; 16]));
    let bytes = [&[2], data].concat();
    record(&bytes);
    let record = Record::from_bytes(&bytes);
    assert_eq!(cipher.open(id, &record), None);
    let Some(resumption) = record
        .decode()
        .ok()
        .and_then(|contents| contents.resumption())
    else {
        return;
    };
    if let Some(saved) = parameters::decode(resumption.parameters) {
        let mut again = Vec::new();
        for (kind, bytes) in &saved {
            parameters::push(&mut again, *kind, bytes);
        }
        assert_eq!(parameters::decode(&again), Some(saved));
    }
    let sealed = cipher.seal(id, &record, [3; 24]);
    let open = |id| sealed.as_ref().and_then(|sealed| cipher.open(id, sealed));
    assert_eq!(
        (open(id), open(RecordId::from_bytes([3; 16]))),
        (Some(record), None)
    );
}

/// Format 3. Whatever reads as a request that is being undone is never run by a client, nor
/// released.
pub fn format_3(data: &[u8]) {
    let bytes = [&[3], data].concat();
    record(&bytes);
    let found = Stored::new(Record::from_bytes(&bytes), Duration::from_secs(1));
    let Ok(retried) = retry(&found) else { return };
    assert!(matches!(retried, ClaimMove::Answer(_)));
    let act = forced(&found);
    assert!(settle::release(&found, act).is_err());
    assert!(
        settle::retry(&found, act)
            .ok()
            .is_none_or(|write| write.record.is_undoing())
    );
    // A search that has found no undo has none to run.
    let search = Trail {
        is_search: true,
        ..Trail::default()
    };
    assert!(plan(&found.record, &search).map_or(true, |places| places.is_empty()));
}

/// Format 4. Whatever has a final reply is never undone, released, closed or run by a client, and
/// `status` says what a retry is told.
pub fn replies(data: &[u8]) {
    let bytes = [&[4], data].concat();
    record(&bytes);
    let found = Stored::new(Record::from_bytes(&bytes), Duration::from_secs(1));
    let status = Status::of(Some(&found));
    let Some(reply) = found.record.final_reply() else {
        return;
    };
    let is_reply = |record: &Record| record.decode().is_ok_and(|it| it.response() == Some(reply));
    let Ok(ClaimMove::Answer(told)) = retry(&found) else {
        panic!("a client runs it")
    };
    assert!(matches!(&told, AnswerInstead::Replay(record) if is_reply(record)));
    assert_eq!(status, Ok(Status::Told(told)));
    let act = forced(&found);
    assert!(settle::undo(&found, act).is_err() && settle::release(&found, act).is_err());
    let other = StoredResponse {
        status: 500,
        ..reply
    };
    assert!(
        settle::resolve(&found, act, other)
            .ok()
            .is_none_or(|it| is_reply(&it.record))
    );
    if let Due::GiveUp(write) = due(Some(&found), false, act.token, "", |_, _| Here::Able) {
        assert_eq!(write.record.final_reply(), Some(reply));
    }
}

/// An operator's act, with a token that is not the record's.
fn forced(found: &Stored) -> settle::Act {
    settle::Act {
        token: Token(!found.record.revision().owner.0),
        force: true,
        now: found.remaining,
    }
}

/// What a retry of the very request makes of its record.
fn retry(found: &Stored) -> Result<ClaimMove, Unreadable> {
    let request = Request {
        fingerprint: found.record.decode()?.fingerprint,
        policy: Policy {
            on_crash: OnCrash::Rerun,
            ..Policy::default()
        },
        key: "",
        method: "",
        path: "",
        application: Application::Unrecorded,
    };
    let claim = Claim {
        request: &request,
        saved: None,
        token: forced(found).token,
        now: found.remaining,
    };
    claim.meet(&found.record, Some(found.remaining), |_| false)
}

/// An error never repeats the URL.
#[cfg(feature = "redis")]
pub fn redis_url(data: &[u8]) {
    for scheme in ["redis", "redis+cluster", "redis+sentinel"] {
        let url = format!("{scheme}://:hunter2@{}", String::from_utf8_lossy(data));
        if let Err(error) = crate::store::redis::url::parse(&url) {
            assert!(!error.to_string().contains("hunter2"));
        }
    }
}

#[test]
fn the_properties_hold_on_mutated_samples() {
    use crate::format::golden;
    type Target = fn(&[u8]);
    let [record, left_to_client, with_trailers] = [
        golden::COMPLETED,
        golden::LEFT_TO_CLIENT,
        golden::WITH_TRAILERS,
    ]
    .map(|golden| hex::decode(golden).unwrap());
    #[cfg(feature = "encryption")]
    let [resumable, marked, sealed] = [golden::RESUMABLE, golden::MARKED, golden::SEALED]
        .map(|golden| hex::decode(&golden[2..]).unwrap());
    let undoing = hex::decode(&golden::UNDOING[2..]).unwrap();
    let with_books = [left_to_client.clone(), hex::decode(golden::BOOKS).unwrap()].concat();
    let early = hex::decode([&golden::LEFT_TO_CLIENT[2..], golden::EARLY].concat()).unwrap();
    let samples: &[(Target, &[u8])] = &[
        (
            json,
            br#"{"b":[1.50e+2,-0,null,true],"a":"\u00f1\ud83d\ude00\n"}"#,
        ),
        (form, b"city=New+York&zip=%31&flag"),
        (
            multipart,
            b"--b\r\nContent-Type: a\r\n\r\ntext\r\n--b--\r\n",
        ),
        (
            media_type,
            br#"multipart/x+json; charset="UTF-8"; boundary="a\"b""#,
        ),
        (key, br#""a\"b\\c""#),
        (self::record, &record),
        (self::record, &left_to_client),
        (self::record, &with_books),
        (self::record, &with_trailers),
        #[cfg(feature = "encryption")]
        (format_2, &resumable),
        #[cfg(feature = "encryption")]
        (format_2, &marked),
        #[cfg(feature = "encryption")]
        (format_2, &sealed),
        (format_3, &undoing),
        (replies, &early),
        #[cfg(feature = "redis")]
        (redis_url, b"a:1,[::1]/name/2?sentinel_password=%41"),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for (target, sample) in samples {
        for _ in 0..2_000 {
            let mut data = sample.to_vec();
            let at = rng.usize(..data.len());
            let from = rng.usize(..data.len());
            match rng.u8(..4) {
                0 => data.truncate(at),
                1 => data[at] = rng.u8(..),
                2 => data.insert(at, sample[from]),
                _ => _ = data.remove(at),
            }
            target(&data);
        }
    }
}
