//! What a handler adds that replies, and whose step is the look of a `wait_until`.

use std::time::Duration;

use crate::{
    Flaw, Scenario,
    attempt::Stage,
    format::record::Mark,
    handler::Owner,
    protocol::{ending::Ending, returned::Failure, wait},
    undo::response,
    world::{Sent, World, token},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    Reply(u16),
    /// Its look finds nothing.
    Sleep,
}

/// It replies with a 202 before its step, and for good after it.
pub fn actions(world: &World, owner: &Owner) -> Option<Action> {
    let latest = owner.ownership.reply();
    match latest {
        _ if owner.is_interrupted => None,
        None => Some(Action::Reply(202)),
        Some(reply) if owner.has_result() => reply.is_interim().then_some(Action::Reply(201)),
        Some(_) => (!world.index.has_news()).then_some(Action::Sleep),
    }
}

pub fn act(scenario: Scenario, world: &mut World, who: usize, action: Action) -> Option<Stage> {
    let Stage::Running(mut owner) = std::mem::take(&mut world.stages[who]) else {
        return None;
    };
    let ownership = &mut owner.ownership;
    if let Action::Reply(status) = action {
        world.facts.was_final |= status != 202 && scenario.flaw == Some(Flaw::RepliesAtOnce);
        ownership.add_mark(Mark::Reply(response(status)));
        ownership.flush();
        return Some(Stage::Saving(owner));
    }
    let (limit, age) = (Duration::from_hours(2), Duration::ZERO);
    let (wait, is_new) = wait::begin(ownership.latest().steps(), "", limit, age);
    if is_new {
        ownership.add_mark(Mark::Wait(wait));
    }
    let sleeps = Ending::Failed(Failure::Sleeps(wait::pause(wait, age, token(who))));
    let sent = Sent {
        by_owner: true,
        ..Sent::plain(sleeps.write(ownership, scenario.policy(), age))
    };
    Some(Stage::Ending(owner.ownership, sent, None))
}
