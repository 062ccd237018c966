//! What must hold in every state of the model.

use std::{collections::BTreeSet, time::Duration};

use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::{
    Focus, Mode, RESUMER, Scenario, Search,
    attempt::Stage,
    format::record::Phase,
    protocol::standing::Standing,
    world::{World, token},
};

pub const ONE_RESPONSE: &str = "at most one response is ever stored";
pub const ONE_RUN: &str = "under refuse, no second run after a crash or an error";
pub const TOLD_WHAT_IS_STORED: &str =
    "with resume, a client hears only of an ending that is stored";
pub const FENCED: &str = "a fenced owner changes nothing";
pub const LISTED: &str = "an abandoned request is in the index";
pub const STEP_KEPT: &str = "a saved step is never lost or run again";
pub const DONE_OR_UNDONE: &str = "no request is both completed and undone";
pub const BOOKS_IN_SIGHT: &str = "no request leaves the operator's sight with its books open";
pub const FINAL_STANDS: &str = "nothing is undone after a final reply, and nothing replaces it";
pub const WAKE_KEPT: &str = "no wake is lost";
const NEVER_SILENT: &str =
    "a request with an effect never vanishes without being finished or shown to an operator";

type P = Property<Search>;

pub(crate) fn all() -> Vec<P> {
    safety().into_iter().chain(coverage()).collect()
}

fn safety() -> Vec<P> {
    vec![
        P::always(ONE_RUN, |_, world| world.facts.runs <= 1),
        P::always(TOLD_WHAT_IS_STORED, |_, world| !world.facts.told_early),
        P::always(ONE_RESPONSE, |_, world| world.facts.responses_stored <= 1),
        P::always("a response is never replaced", |_, world| {
            world.facts.responses_stored == 0 || is_completed(world)
        }),
        P::always(FENCED, |_, world| !world.facts.usurped),
        P::always("a claim that was given back holds nothing", |_, world| {
            let revision = world.row.as_ref().map(|(record, _)| record.revision());
            let holds = |(who, stage): (_, &Stage)| {
                *stage == Stage::GaveBack && revision == Some(token(who).first())
            };
            !world.stages.iter().enumerate().any(holds)
        }),
        P::always(
            "an order commits once, with its response, and no client is told of one that did not",
            |_, world| !world.facts.lied && world.facts.orders <= u8::from(is_completed(world)),
        ),
        P::always(LISTED, |_, world| world.index.covers_what_is_owed()),
        P::always(STEP_KEPT, |_, world| {
            let is_kept =
                || is_completed(world) || world.contents().is_some_and(|record| record.has_steps());
            !world.facts.step_ran_again && (!world.facts.step_was_stored || is_kept())
        }),
        P::always(NEVER_SILENT, |_, world| {
            world.facts.open == [false; 3] || ends_in_sight(world)
        }),
        P::always(BOOKS_IN_SIGHT, |_, world| {
            world.facts.stands == [false; 2] || status(world) == Some(201) || ends_in_sight(world)
        }),
        P::always(FINAL_STANDS, |_, world| {
            let replied = world.contents().and_then(|it| it.steps().final_reply());
            let stands = replied.map(|reply| reply.status).or(status(world)) == Some(201);
            !world.facts.was_final || stands && !world.facts.was_decided
        }),
        // A look after the news would have found it, so a request that sleeps has missed it.
        P::always(WAKE_KEPT, |_, world| {
            let sleeps = world.contents().is_some_and(|it| it.is_asleep())
                && matches!(world.standing(), Some(Standing::Waiting(it)) if !it.pause_left.is_zero());
            !(sleeps && world.index.has_dropped_its_wake())
        }),
        P::always(DONE_OR_UNDONE, |_, world| {
            world.facts.undone == [false; 2] || status(world) != Some(201)
        }),
        P::always(
            "nothing goes forward after the decision to undo",
            |_, world| !world.facts.went_forward,
        ),
        P::always(
            "undos run last first, and a refusal is final only after all of them",
            |search, world| {
                let is_whole = world.facts.undone[0]
                    && (world.facts.undone[1] || !world.facts.step_was_stored);
                let is_refused =
                    search.0.focus.has_undos() && status(world).is_some_and(|status| status >= 400);
                !world.facts.undid_out_of_order && (is_whole || !is_refused)
            },
        ),
        P::always(
            "no request is left half undone with nobody to finish it",
            |_, world| {
                let undoing = world
                    .contents()
                    .and_then(|record| record.resumption())
                    .filter(|r| r.is_undoing);
                let is_seen_to =
                    undoing.is_some_and(|undoing| undoing.given_up || !world.index.is_empty());
                world.facts.undone == [false; 2] || is_completed(world) || is_seen_to
            },
        ),
    ]
}

/// These show that the search reaches the cases that matter.
fn coverage() -> Vec<P> {
    vec![
        P::sometimes(
            "a later attempt completes beside an owner that is still running",
            |search, world| {
                let is_running =
                    matches!(world.stages[0], Stage::Running(_)) && !world.is_owned_by(0);
                search.0.mode == Mode::Refuse || is_running && is_completed(world)
            },
        ),
        P::sometimes("a resumer completes", |search, world| {
            search.0.mode != Mode::Resume || is_completed(world) && world.is_owned_by(RESUMER)
        }),
        P::sometimes(
            "a resumer completes what an operator has retried",
            |search, world| {
                let is_done =
                    world.index.was_retried && is_completed(world) && world.is_owned_by(RESUMER);
                search.0.focus != Focus::Operator || is_done
            },
        ),
        P::sometimes(
            "a resumer finishes the undos of a refusal",
            |search, world| {
                let is_first = world.stages[0] != Stage::Done && world.facts.undone == [true; 2];
                !search.0.focus.has_undos()
                    || is_first && status(world) == Some(402) && world.is_owned_by(RESUMER)
            },
        ),
        P::sometimes(
            "a resumer undoes what an operator has asked it to",
            |search, world| search.0.focus != Focus::Undo || status(world) == Some(410),
        ),
        P::sometimes(
            "a refusal has one call taken back, and the other in sight",
            |search, world| {
                let Scenario { mode, focus, .. } = search.0;
                (mode, focus) != (Mode::Resume, Focus::Books)
                    || world.facts.undone[0] && world.standing() == Some(Standing::Unknown)
            },
        ),
        P::sometimes(
            "a resumer that a wake has led gives the final reply",
            |search, world| {
                let was_woken = world
                    .contents()
                    .is_some_and(|it| it.steps().waits().count() > 0);
                search.0.focus != Focus::Early
                    || was_woken && world.facts.was_final && world.is_owned_by(RESUMER)
            },
        ),
        P::sometimes("a completed record keeps a claim out", |_, world| {
            is_completed(world)
                && world.is_owned_by(0)
                && world.stages[0] == Stage::Done
                && world.stages[1] == Stage::Done
        }),
        P::sometimes(
            "a commit in doubt turns out to have happened",
            |search, world| {
                let is_asking = matches!(world.stages[0], Stage::Ending(.., Some(_)));
                search.0.focus != Focus::Endings
                    || is_asking && world.is_owned_by(0) && world.facts.orders == 1
            },
        ),
    ]
}

/// If every process stopped now, whether an operator would be shown the record just before it
/// expires.
fn ends_in_sight(world: &World) -> bool {
    let last = |record| Standing::of(&record, Duration::from_secs(1)).shown();
    world.contents().map(last) == Some(Standing::Unknown)
}

fn status(world: &World) -> Option<u16> {
    Some(world.contents()?.response()?.status)
}

fn is_completed(world: &World) -> bool {
    world
        .contents()
        .is_some_and(|record| record.phase == Phase::Completed)
}

impl Scenario {
    /// Searches every state, and returns the names of the properties that fail.
    #[must_use]
    pub fn failures(self) -> BTreeSet<&'static str> {
        let checker = Search(self).checker().spawn_dfs().join();
        println!("{self:?}: {} states", checker.unique_state_count());
        let mut failures = BTreeSet::new();
        for property in all() {
            let found = checker.discovery(property.name);
            if found.is_some() == (property.expectation == stateright::Expectation::Always) {
                println!(
                    "{}: {:?}",
                    property.name,
                    found.map(stateright::Path::into_actions)
                );
                failures.insert(property.name);
            }
        }
        failures
    }

    /// Whether a search finds a state that breaks `property`.
    #[must_use]
    pub fn breaks(self, property: &'static str) -> bool {
        let checker = Search(self)
            .checker()
            .finish_when(HasDiscoveries::AllOf([property].into()));
        checker.spawn_bfs().join().discovery(property).is_some()
    }
}
