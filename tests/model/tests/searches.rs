//! The searches. A failure prints the actions that lead to it.

use idem_model::{
    BOOKS_IN_SIGHT, DONE_OR_UNDONE, FENCED, FINAL_STANDS, Flaw, Focus, LISTED, Mode, ONE_RESPONSE,
    ONE_RUN, STEP_KEPT, Scenario, TOLD_WHAT_IS_STORED, WAKE_KEPT,
};

macro_rules! searches {
    ($($name:ident: $mode:ident, $focus:ident;)*) => {$(
        #[test]
        fn $name() {
            let scenario = Scenario { mode: Mode::$mode, focus: Focus::$focus, flaw: None };
            assert_eq!(scenario.failures(), [].into());
        }
    )*};
}

searches! {
    refuse_holds_whatever_becomes_of_a_write: Refuse, Writes;
    refuse_holds_however_a_handler_ends: Refuse, Endings;
    refuse_holds_in_a_crowd: Refuse, Crowd;
    rerun_holds_whatever_becomes_of_a_write: Rerun, Writes;
    rerun_holds_however_a_handler_ends: Rerun, Endings;
    rerun_holds_in_a_crowd: Rerun, Crowd;
    resume_holds_whatever_becomes_of_a_write: Resume, Writes;
    resume_holds_however_a_handler_ends: Resume, Endings;
    resume_holds_in_a_crowd: Resume, Crowd;
    resume_holds_beside_an_operator: Resume, Operator;
    undo_holds_beside_an_operator: Resume, Undo;
    undo_holds_in_a_crowd: Resume, UndoInACrowd;
    refuse_keeps_the_books: Refuse, Books;
    rerun_keeps_the_books: Rerun, Books;
    resume_keeps_the_books: Resume, Books;
    replies_and_wakes_hold: Resume, Early;
}

#[test]
fn without_fencing_the_checker_finds_the_bug() {
    let scenario = Scenario {
        mode: Mode::Rerun,
        focus: Focus::Writes,
        flaw: Some(Flaw::NoFencing),
    };
    assert!(scenario.breaks(ONE_RESPONSE) && scenario.breaks(FENCED));
}

#[test]
fn if_an_error_is_trusted_the_checker_finds_a_second_run() {
    assert!(
        Scenario {
            mode: Mode::Refuse,
            focus: Focus::Writes,
            flaw: Some(Flaw::TrustsAnError)
        }
        .breaks(ONE_RUN)
    );
}

#[test]
fn if_a_response_does_not_wait_for_its_ending_the_checker_finds_a_client_that_was_told_too_soon() {
    let scenario = Scenario {
        mode: Mode::Resume,
        focus: Focus::Endings,
        flaw: Some(Flaw::AnswersAtOnce),
    };
    assert!(scenario.breaks(TOLD_WHAT_IS_STORED));
}

#[test]
fn without_a_stored_decision_the_checker_finds_a_request_that_is_completed_and_undone() {
    let scenario = Scenario {
        mode: Mode::Resume,
        focus: Focus::UndoInACrowd,
        flaw: Some(Flaw::UndoesAtOnce),
    };
    assert!(scenario.breaks(DONE_OR_UNDONE));
}

#[test]
fn without_fresh_entries_the_checker_finds_a_lost_request() {
    for flaw in [Flaw::TrustsItsEntry, Flaw::TrustsWhatItFound] {
        assert!(
            Scenario {
                mode: Mode::Resume,
                focus: Focus::Writes,
                flaw: Some(flaw)
            }
            .breaks(LISTED),
            "{flaw:?}"
        );
    }
}

#[test]
fn without_a_write_to_confirm_a_lease_the_checker_finds_a_step_that_runs_twice() {
    for flaw in [Flaw::TrustsItsLease, Flaw::TrustsARenewal] {
        let scenario = Scenario {
            mode: Mode::Rerun,
            focus: Focus::Writes,
            flaw: Some(flaw),
        };
        assert!(scenario.breaks(STEP_KEPT), "{flaw:?}");
    }
}

#[test]
fn if_a_call_is_not_on_record_or_its_decline_is_trusted_the_checker_finds_open_books() {
    for flaw in [Flaw::CallsAtOnce, Flaw::TrustsADecline] {
        let scenario = Scenario {
            mode: Mode::Rerun,
            focus: Focus::Books,
            flaw: Some(flaw),
        };
        assert!(scenario.breaks(BOOKS_IN_SIGHT), "{flaw:?}");
    }
}

#[test]
fn the_checker_finds_a_reply_that_is_sent_too_soon_and_a_wake_that_is_dropped() {
    for (flaw, property) in [
        (Flaw::RepliesAtOnce, FINAL_STANDS),
        (Flaw::TrustsARunningLook, WAKE_KEPT),
    ] {
        let scenario = Scenario {
            mode: Mode::Resume,
            focus: Focus::Early,
            flaw: Some(flaw),
        };
        assert!(scenario.breaks(property), "{flaw:?}");
    }
}
