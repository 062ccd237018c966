//! Format 2, and the index. libsodium made the ciphertexts.

use std::time::Duration;

use super::{FAILED, STARTED, assert_reads_as, record};
use crate::format::{
    index::{Entry, Queue},
    parameters::{self, Kind},
    record::{
        Contents, Detail, Ended, History, Phase, Progress, Record, Resumption, Revision, Unreadable,
    },
};

pub const RESUMABLE: &str = "020102030405060708000000010100aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa08636865636b6f757402c8dc03d00f0118010422616c2202027b7d03013304013405013506000701ff0280b8992980a0f1c2b134036b2d3104504f5354042f70617906636861726765062263685f3122";
const GIVEN_UP: &str = "020102030405060708ffffffff0300aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa08636865636b6f757402c8dc03d00f0218010422616c2202027b7d03013304013405013506000701ff0280b8992980a0f1c2b134036b2d3104504f5354042f70617906636861726765062263685f3122";
pub const MARKED: &str = "020102030405060708ffffffff0200aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa08636865636b6f757402c8dc03d00f0100028090fbd30980a0f1c2b134036b2d3104504f5354042f70617905006964656d15ff0180b89929b8c3edc2b13402f603010473686f7006636861726765062263685f312203706179046e756c6c05006964656d09ff0206636861726765";
pub const SEALED: &str = "0201020304050607080000000101010280b89929bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb21f1cb1062f66568f016a0d8b794bc0f2214eb8c0e2ec37a6eded1d96c352d8e8fd4e9c91265af588f5eb00d41e60cb4d12f5acbdbf90921be542550f858979517105c99a05f08730eb0d22e5c61e2aa0f24224abc07aeeb958c12ad21b86aa5ec81a73372046ee9d7c4fc4df9e102fc594fe4393ae0270bd7fb49e2654975";
const SEALED_COMPLETED: &str = "020102030405060708ffffffff04010000bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb49ac1bd772dc4ee0145995b39afff5bf2114eb8c0e2ec37a6e212e269230878e8fd4e9c91265af588f5eb00d41e66fbda2463fa0dcf91f34c8f5963d2c78f9a227160585";

fn rewritten(
    old: &Record,
    revision: Revision,
    phase: Phase,
    resumption: Option<Resumption<'_>>,
) -> Record {
    let old = old.decode().unwrap();
    let detail = Detail::Unfinished(Progress {
        resumption,
        ..old.progress().unwrap()
    });
    Contents {
        revision,
        phase,
        detail,
        ..old
    }
    .encode()
}

#[test]
fn queues_and_entries() {
    let queue = Queue::derive("shop", "checkout");
    assert_eq!(
        hex::encode(queue.as_bytes()),
        "4a2501805b56107200aa788bcdd48a38"
    );
    assert_eq!(
        hex::encode(Queue::directory("shop").as_bytes()),
        "1aa54f3776983b1cc7339f1833f7416a"
    );
    assert_eq!(
        hex::encode(queue.entry().as_bytes()),
        "4a2501805b56107200aa788bcdd48a380000000000000000"
    );
    let entry = Entry::from_bytes(std::array::from_fn(|at| u8::try_from(at).unwrap()));
    assert_eq!(entry.id().to_string(), "000102030405060708090a0b0c0d0e0f");
}

#[test]
fn resumable_records() {
    let saved: [(Kind, &[u8]); 7] = [
        (Kind::Value, b"\"al\""),
        (Kind::Json, b"{}"),
        (Kind::Form, b"3"),
        (Kind::Path, b"4"),
        (Kind::Query, b"5"),
        (Kind::Extension, b""),
        (Kind::Bytes, b"\xff"),
    ];
    let mut parameters = Vec::new();
    for (kind, bytes) in saved {
        parameters::push(&mut parameters, kind, bytes);
    }
    assert_eq!(parameters::decode(&parameters).unwrap(), saved);
    let age = Duration::from_secs(61);
    let pause = Duration::from_secs(2);
    let parameters = &parameters;
    let running = Resumption {
        name: "checkout",
        tries: 2,
        age,
        pause,
        in_doubt: true,
        given_up: false,
        is_undoing: false,
        parameters,
        route: "",
        history: None,
    };
    let given_up = Resumption {
        in_doubt: false,
        given_up: true,
        ..running
    };

    let plain = record(STARTED);
    let last = record(FAILED).revision();
    for (revision, phase, resumption, golden) in [
        (plain.revision(), Phase::Started, running, RESUMABLE),
        (last, Phase::Unknown, given_up, GIVEN_UP),
    ] {
        assert_reads_as(
            golden,
            &rewritten(&plain, revision, phase, Some(resumption)),
        );
        assert_eq!(
            record(golden).decode().unwrap().resumption(),
            Some(resumption)
        );
        assert_reads_as(
            FAILED,
            &rewritten(&record(golden), last, Phase::Failed, None),
        );
    }
}

#[test]
fn marks_stand_among_the_steps_and_are_none() {
    let age = Duration::from_secs(61);
    let pause = Duration::from_secs(2);
    let history = History {
        ttl: Duration::from_hours(24),
        first_started_at: Duration::from_hours(500_000).saturating_sub(age),
        attempt: 2,
        ended: Some(Ended::Returned(502)),
        crashes: 1,
        prefix: Some("shop"),
        undoes_on_give_up: false,
    };
    let resumption = Resumption {
        name: "checkout",
        tries: 2,
        age,
        pause,
        in_doubt: true,
        history: Some(history),
        ..Resumption::default()
    };
    let failed = record(STARTED)
        .with_step("pay", b"null", &["charge".into()])
        .with_phase(record(FAILED).revision(), Phase::Failed);
    let failed = failed.decode().unwrap();
    let progress = Progress {
        kept: Duration::from_hours(720),
        resumption: Some(resumption),
        ..failed.progress().unwrap()
    };
    assert_reads_as(
        MARKED,
        &Contents {
            detail: Detail::Unfinished(progress),
            ..failed
        }
        .encode(),
    );
    assert_eq!(record(MARKED).decode().unwrap().progress(), Some(progress));
    assert!(
        progress
            .steps
            .iter()
            .map(|(name, _)| name)
            .eq(["charge", "pay"])
            && progress.steps.nested().eq(["charge"])
    );

    let ways = [
        Ended::Crashed,
        Ended::Panicked,
        Ended::CutOff,
        Ended::CommitFailed,
        Ended::UndoFailed,
        Ended::UndoMissing,
    ];
    for (number, ended) in (1..).zip(ways) {
        let history = Some(History {
            ended: Some(ended),
            ..history
        });
        let written = rewritten(
            &record(MARKED),
            failed.revision,
            Phase::Failed,
            Some(Resumption {
                history,
                ..resumption
            }),
        );
        let golden = MARKED
            .replace("15ff01", "14ff01")
            .replace("02f60301", &format!("020{number}01"));
        assert_reads_as(&golden, &written);
        assert_eq!(
            record(&golden)
                .decode()
                .unwrap()
                .resumption()
                .unwrap()
                .history,
            history
        );
    }
}

#[test]
fn a_sealed_record_shows_its_head_alone() {
    for (golden, head) in [
        (SEALED, (Phase::Started, 2, 86_400)),
        (SEALED_COMPLETED, (Phase::Completed, 0, 0)),
    ] {
        let record = record(golden);
        assert_eq!(
            (record.decode(), record.fingerprint()),
            (Err(Unreadable::Sealed), None)
        );
        let sealed = record.sealed().unwrap();
        assert_eq!((sealed.phase, sealed.attempt, sealed.kept.as_secs()), head);
    }
}

#[cfg(feature = "encryption")]
#[test]
fn sealed_records_open_only_if_every_bit_is_right() {
    use crate::format::record::Cipher;

    let cipher = Cipher::new(std::array::from_fn(|at| u8::try_from(at).unwrap()));
    let id = "ffe476ef14535f54bb1613fc8631ccc6".parse().unwrap();
    for (plain, golden) in [(RESUMABLE, SEALED), (super::COMPLETED, SEALED_COMPLETED)] {
        assert_eq!(
            hex::encode(cipher.seal(id, &record(plain), [0xbb; 24]).unwrap()),
            golden
        );
        assert_eq!(cipher.open(id, &record(golden)), Some(record(plain)));
        for at in 0..golden.len() / 2 {
            let mut bytes = hex::decode(golden).unwrap();
            bytes[at] ^= 1;
            assert_eq!(
                cipher.open(id, &Record::from_bytes(&bytes)),
                None,
                "byte {at}"
            );
        }
    }
}
