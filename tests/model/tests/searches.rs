//! The searches. A failure prints the actions that lead to it.

use idem_model::{FENCED, Flaw, Focus, LISTED, Mode, NEVER_SILENT, ONE_RESPONSE, STEP_KEPT, Scenario};

macro_rules! searches {
    ($($name:ident: $mode:ident, $focus:ident, $known:expr;)*) => {$(
        #[test]
        fn $name() {
            let scenario = Scenario { mode: Mode::$mode, focus: Focus::$focus, flaw: None };
            assert_eq!(scenario.failures(), $known.into());
        }
    )*};
}

// The protocol does not have these two properties yet.
searches! {
    refuse_holds_whatever_becomes_of_a_write: Refuse, Writes, [];
    refuse_holds_however_a_handler_ends: Refuse, Endings, [NEVER_SILENT, STEP_KEPT];
    refuse_holds_in_a_crowd: Refuse, Crowd, [NEVER_SILENT];
    rerun_holds_whatever_becomes_of_a_write: Rerun, Writes, [STEP_KEPT];
    rerun_holds_however_a_handler_ends: Rerun, Endings, [NEVER_SILENT, STEP_KEPT];
    rerun_holds_in_a_crowd: Rerun, Crowd, [NEVER_SILENT, STEP_KEPT];
    resume_holds_whatever_becomes_of_a_write: Resume, Writes, [NEVER_SILENT, STEP_KEPT];
    resume_holds_however_a_handler_ends: Resume, Endings, [NEVER_SILENT, STEP_KEPT];
    resume_holds_in_a_crowd: Resume, Crowd, [NEVER_SILENT, STEP_KEPT];
}

#[test]
fn without_fencing_the_checker_finds_the_bug() {
    let scenario = Scenario { mode: Mode::Rerun, focus: Focus::Writes, flaw: Some(Flaw::NoFencing) };
    assert!(scenario.breaks(ONE_RESPONSE) && scenario.breaks(FENCED));
}

#[test]
fn without_fresh_entries_the_checker_finds_a_lost_request() {
    for flaw in [Flaw::TrustsItsEntry, Flaw::TrustsWhatItFound] {
        assert!(
            Scenario { mode: Mode::Resume, focus: Focus::Writes, flaw: Some(flaw) }.breaks(LISTED),
            "{flaw:?}"
        );
    }
}
