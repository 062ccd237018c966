//! Format 3, and the marks of undos.

use std::time::Duration;

use super::{STARTED, assert_reads_as, record};
use crate::format::record::{
    Contents, Detail, Ended, History, Mark, Progress, Record, Resumption, StoredResponse,
    Unreadable,
};

const WITH_AN_UNDO: &str = "020102030405060708000000010100aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa08636865636b6f757402c8dc030000000280b8992980a0f1c2b134036b2d3104504f5354042f70617905006964656d15ff0180b8992980a0f1c2b1340105000473686f700106636861726765062263685f312205006964656d09ff0406726566756e64";
pub const UNDOING: &str = "030102030405060708000000040102aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa08636865636b6f757401b0ea010000000280b8992980a0f1c2b134036b2d3104504f5354042f70617905006964656d15ff0180b8992980a0f1c2b1340105000473686f700106636861726765062263685f312205006964656d09ff0406726566756e6405006964656d09ff0592030101027b7d08706179206261636b046e756c6c05006964656d09ff0606726566756e64";
const NO_REFUSAL: &str = "05006964656d02ff05";
const REFUSAL: StoredResponse<'_> = StoredResponse {
    status: 402,
    headers: &[1],
    body: b"{}",
};

fn rewritten(old: &Record, resumption: Resumption<'_>) -> Record {
    let old = old.decode().unwrap();
    let detail = Detail::Unfinished(Progress {
        resumption: Some(resumption),
        ..old.progress().unwrap()
    });
    Contents { detail, ..old }.encode()
}

#[test]
fn an_undo_is_a_mark_and_only_the_decision_changes_the_kind() {
    let history = Some(History {
        ttl: Duration::from_hours(24),
        first_started_at: Duration::from_hours(500_000),
        attempt: 1,
        ended: Some(Ended::UndoFailed),
        crashes: 0,
        prefix: Some("shop"),
        undoes_on_give_up: true,
    });
    let forward = Resumption {
        name: "checkout",
        tries: 2,
        age: Duration::from_secs(61),
        history,
        ..Resumption::default()
    };
    let with_an_undo = rewritten(&record(STARTED), forward).with_mark(Mark::Undo("refund"));
    assert_reads_as(WITH_AN_UNDO, &with_an_undo);
    assert_eq!(with_an_undo.decode().unwrap().resumption(), Some(forward));

    let backward = Resumption {
        tries: 1,
        age: Duration::from_secs(30),
        is_undoing: true,
        ..forward
    };
    let decided = rewritten(&with_an_undo.next(), backward);
    let undone =
        decided
            .with_mark(Mark::Decision(Some(REFUSAL)))
            .with_step("pay back", b"null", &[]);
    assert_reads_as(UNDOING, &undone.next().with_mark(Mark::Undone("refund")));
    let with_no_refusal = decided.with_mark(Mark::Decision(None));
    assert_eq!(
        hex::encode(&with_no_refusal),
        hex::encode(&decided) + NO_REFUSAL
    );
    assert_eq!(with_no_refusal.decode().unwrap().refusal(), None);

    let undoing = record(UNDOING);
    let contents = undoing.decode().unwrap();
    assert_eq!(
        (contents.resumption(), contents.refusal()),
        (Some(backward), Some(REFUSAL))
    );
    let steps = contents.progress().unwrap().steps;
    assert!(steps.undos().eq(["refund"]) && steps.undone().eq(["refund"]));
    assert!(
        steps.of_handler().eq(["charge"]) && steps.before_next_undo().eq(["charge", "pay back"])
    );
}

#[test]
fn another_kind_of_format_3_is_a_later_releases() {
    assert_eq!(
        record(&UNDOING.replacen("0102aaaa", "0103aaaa", 1)).decode(),
        Err(Unreadable::NewerFormat(3))
    );
    assert_eq!(
        record(&UNDOING[..UNDOING.len() - 2]).decode(),
        Err(Unreadable::Damaged)
    );
}
