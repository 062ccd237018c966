//! What an operator can do next about one record. Only what is safe for that record is offered.

use idem_runtime::admin::{EffectState, Ended, Report, Resumption, State, Unreadable};

/// When to take it, the command, and what follows the record's id there. A body's file is named
/// after that id, or a command that is pasted in haste would store the last customer's receipt.
type Choice = (&'static str, &'static str, &'static str);

const FINISHED: Choice = (
    "If it has all happened, or you have finished it by hand, give its client the response",
    "resolve",
    " --status 200 --body-file {id}-response.json",
);
const TAKEN_BACK: Choice = (
    "If you have taken it all back by hand, give its client a refusal",
    "resolve",
    " --status 410 --body-file {id}-refusal.json",
);

/// Each is a sentence, and a command to paste.
pub fn choices(report: &Report) -> Vec<(&'static str, String)> {
    let choices = match (report.state, &report.resumption) {
        (State::Unknown, Some(saved)) if saved.ended == Some(Ended::RecordLost) => vec![TAKEN_BACK],
        (State::Unknown, Some(saved)) => with_parameters(report, saved),
        (State::Unknown, None) => without_parameters(report),
        _ if report.unreadable == Some(Unreadable::Damaged) => vec![
            (
                "If no attempt is running and nothing has happened, make its key new",
                "release",
                " --force",
            ),
            (
                FINISHED.0,
                "resolve",
                " --force --status 200 --body-file {id}-response.json",
            ),
        ],
        _ => Vec::new(),
    };
    let id = report.id.to_string();
    let spell = |(when, command, rest): Choice| {
        let rest = rest.replace("{id}", &id);
        (when, format!("idem {command} {id}{rest}"))
    };
    choices.into_iter().map(spell).collect()
}

fn without_parameters(report: &Report) -> Vec<Choice> {
    let release = (
        "If you have checked that it had no effect beyond those shown as done, and have taken none back, let its client's retry run",
        "release",
        if report.is_too_late { " --force" } else { "" },
    );
    // A job's result is always a success.
    let is_job = (report.attempt.as_ref()).is_some_and(|attempt| attempt.method == "once");
    let refusal = (!is_job).then_some(TAKEN_BACK);
    [release, FINISHED].into_iter().chain(refusal).collect()
}

/// A release would drop the parameters, and the request with them, so it is never offered.
fn with_parameters(report: &Report, saved: &Resumption) -> Vec<Choice> {
    let mut choices = Vec::new();
    if saved.is_undoing {
        choices.extend(carry_on_backwards(report, saved));
    } else if saved.ended != Some(Ended::Refused) || has_final_reply(report) {
        choices.push(finish(report));
    }
    if !saved.is_undoing && !saved.undos.is_empty() && !has_final_reply(report) {
        choices.push(undo(report));
    }
    // A process may still take an overdue request, and would repeat what was done by hand.
    if saved.overdue.is_none() {
        choices.extend_from_slice(match (has_final_reply(report), saved.is_undoing) {
            (true, _) => &[(
                "If you have done the work after its reply by hand, drop that. It keeps the reply",
                "resolve",
                " --status 200",
            )],
            (false, false) => &[FINISHED, TAKEN_BACK],
            (false, true) => &[TAKEN_BACK],
        });
    }
    choices
}

fn finish(report: &Report) -> Choice {
    let when = match (was_turned_away(report), report.is_too_late) {
        (false, false) => "Once the cause is fixed, have a live process finish it",
        (false, true) => {
            "If what is in doubt is not at the other service, have a live process repeat it"
        }
        (true, false) => {
            "Its client was told that it failed. If they have not paid in another way, have a live process finish it"
        }
        (true, true) => {
            "Its client was told that it failed. If they have not paid in another way, and what is in doubt is not at the other service, have a live process repeat it"
        }
    };
    (
        when,
        "retry",
        if report.is_too_late { " --force" } else { "" },
    )
}

fn carry_on_backwards(report: &Report, saved: &Resumption) -> Vec<Choice> {
    let forced = |when| (when, "undo", " --force");
    match saved.ended {
        _ if report.is_too_late => vec![(
            "If the undo that is in doubt is not at the other service, have a live process repeat it",
            "retry",
            " --force",
        )],
        Some(Ended::HalfUndone) if saved.undos.iter().all(|undo| undo.is_done) => {
            vec![forced(
                "If you have seen to each effect that has no undo, close it",
            )]
        }
        Some(Ended::UndoFailed) => vec![
            undo(report),
            forced(
                "If the log says that the result of a `step_in` no longer decodes, see to its writes and to each effect that has no undo, and then run the other undos",
            ),
        ],
        _ => vec![undo(report)],
    }
}

fn undo(report: &Report) -> Choice {
    let mut effects = report.attempt.iter().flat_map(|attempt| &attempt.effects);
    let when = if effects
        .any(|it| it.state != EffectState::TakenBack && !it.has_undo && !it.needs_no_undo)
    {
        "If you can take back by hand each effect that has no undo, have a live process undo the others. It can then never be finished"
    } else {
        "To take it back, have a live process run the undos that it owes"
    };
    (when, "undo", "")
}

/// Such a request must not be finished unasked, since its client may have paid in another way.
pub fn was_turned_away(report: &Report) -> bool {
    let has_failed = |saved: &Resumption| {
        matches!(saved.ended, Some(Ended::Refused | Ended::LeftToClient)) && !saved.is_undoing
    };
    report.resumption.as_ref().is_some_and(has_failed) && !has_final_reply(report)
}

fn has_final_reply(report: &Report) -> bool {
    report
        .reply
        .as_ref()
        .is_some_and(|reply| reply.status() != 202)
}
