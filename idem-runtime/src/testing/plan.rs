//! The crashes that a request can have, given what it does with none.

use std::{fmt, mem::discriminant, time::Duration};

use axum::http::StatusCode;

use crate::{
    engine::probe::{Point, Side, Trouble},
    protocol::books::Way,
};

/// What a turn has seen of its request.
#[derive(Default, Clone)]
pub(super) struct Survey {
    /// In the order in which each was first reached.
    pub points: Vec<Point>,
    /// How its attempts ended. `None` stands for a panic.
    pub statuses: Vec<Option<StatusCode>>,
    /// The handler's steps that are effects.
    pub effects: Vec<(String, Way)>,
    /// Where a mock service was called.
    pub served: Vec<Point>,
    pub reruns: bool,
    pub resumes: bool,
    pub undoes_on_give_up: bool,
    pub downstream_ttl: Duration,
}

/// The crash of one turn.
#[derive(Clone)]
pub(super) struct Mishap {
    pub point: Point,
    /// How many points of its kind came before it.
    rank: usize,
    pub side: Side,
    pub fault: Fault,
    pub is_client_gone: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Death,
    Pause,
    LostAnswer,
    /// An effect happens, and every answer to it is lost until the request is at rest.
    NoAnswers,
    /// An effect happens, and its service answers 500.
    ServerError,
    /// An effect's result is too large to save.
    Unsavable,
    /// The process dies after an effect, and no other comes before `downstream_ttl` has passed.
    Forgotten,
    /// A step has its effect, and answers only once all that runs beside it has come to rest.
    Slow,
}

impl Fault {
    /// What a mock service makes of it.
    pub fn trouble(self) -> Option<Trouble> {
        match self {
            Self::LostAnswer => Some(Trouble::Slow),
            Self::NoAnswers => Some(Trouble::TimesOut),
            Self::ServerError => Some(Trouble::Fails),
            _ => None,
        }
    }

    /// Whether no attempt gets past it, so that its request is given up.
    pub fn lasts(self) -> bool {
        matches!(self, Self::NoAnswers | Self::ServerError | Self::Unsavable)
    }
}

/// Each with whether the client is gone.
const FAULTS: [(Side, Fault, bool); 16] = [
    (Side::Before, Fault::Death, false),
    (Side::Before, Fault::Death, true),
    (Side::Before, Fault::Pause, false),
    (Side::After, Fault::Death, false),
    (Side::After, Fault::Death, true),
    (Side::After, Fault::Pause, false),
    (Side::After, Fault::LostAnswer, false),
    (Side::After, Fault::LostAnswer, true),
    (Side::After, Fault::Slow, false),
    (Side::After, Fault::Forgotten, false),
    (Side::After, Fault::NoAnswers, false),
    (Side::After, Fault::NoAnswers, true),
    (Side::After, Fault::ServerError, false),
    (Side::After, Fault::ServerError, true),
    (Side::After, Fault::Unsavable, false),
    (Side::After, Fault::Unsavable, true),
];

impl Survey {
    pub fn mishaps(&self) -> Vec<Mishap> {
        let at = |point: &Point| {
            let (point, rank) = (point.clone(), self.rank(point));
            FAULTS.map(|(side, fault, is_client_gone)| Mishap {
                point: point.clone(),
                rank,
                side,
                fault,
                is_client_gone,
            })
        };
        self.points
            .iter()
            .flat_map(at)
            .filter(|mishap| self.is_worth_a_turn(mishap))
            .collect()
    }

    fn rank(&self, point: &Point) -> usize {
        let earlier = self.points.iter().take_while(|other| *other != point);
        earlier
            .filter(|other| discriminant(*other) == discriminant(point))
            .count()
    }

    fn was_refused(&self) -> bool {
        let is_refusal = |status: &StatusCode| status.is_client_error();
        self.statuses.iter().flatten().any(is_refusal)
    }

    /// How the step at `point` reaches another service, if it does so and may be repeated.
    fn way_out(&self, point: &Point) -> Option<Way> {
        let is_here = |name: &String| matches!(point, Point::Step(step) if step == name);
        let (_, way) = self.effects.iter().find(|(name, _)| is_here(name))?;
        Some(*way).filter(|way| self.reruns && *way != Way::Database)
    }

    fn is_worth_a_turn(
        &self,
        Mishap {
            point,
            side,
            fault,
            is_client_gone,
            ..
        }: &Mishap,
    ) -> bool {
        match (point, side, fault) {
            _ if *is_client_gone && !self.resumes => false,
            // A client's retries would only put off the end.
            _ if fault.lasts() && self.resumes && !is_client_gone => false,
            (_, _, Fault::Slow) => matches!(point, Point::Step(_)) && self.was_refused(),
            (_, _, Fault::NoAnswers) => self.way_out(point).is_some(),
            (_, _, Fault::ServerError) => {
                self.way_out(point).is_some() && self.served.contains(point)
            }
            // These leave a plain step to an operator, whatever its handler does. That is worth
            // showing only if the handler has said that it is undone.
            (_, _, Fault::Unsavable | Fault::Forgotten) => self.way_out(point).is_some_and(|way| {
                way == Way::Call || self.undoes_on_give_up || self.served.contains(point)
            }),
            // Under `refuse` it is the step's own code that says whether a timeout may be retried.
            (Point::Step(_), _, Fault::LostAnswer) => self.reruns,
            (Point::Commit(_) | Point::Undo(_), _, Fault::LostAnswer) => true,
            // Each is the moment after the step or the undo ran.
            (Point::Save(_) | Point::Undone(_), Side::Before, _)
            | (Point::Commit(Some(_)), Side::After, _) => false,
            // Nothing is left for a resumer: the engine sends the write again, or the handler has
            // not started.
            (_, _, Fault::LostAnswer) | (Point::Claim(0), Side::Before, _) => !is_client_gone,
            _ => true,
        }
    }
}

impl Mishap {
    pub fn may_strike(&self, has_struck: bool, has_recovered: bool) -> bool {
        !has_struck || self.fault == Fault::NoAnswers && !has_recovered
    }

    /// A step whose name the `first` turn did not know, as one with an order's number in it, stands
    /// in for the one that had its place.
    pub fn is_at(&self, point: &Point, first: &Survey, current: &Survey) -> bool {
        *point == self.point
            || discriminant(point) == discriminant(&self.point)
                && !first.points.contains(point)
                && current.rank(point) == self.rank
    }
}

impl fmt::Display for Mishap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, happened) = match &self.point {
            Point::Claim(0) => ("the key".to_owned(), "was claimed"),
            Point::Claim(_) => ("an inner job's key".to_owned(), "was claimed"),
            Point::Step(name) => (format!("step {name:?}"), "ran"),
            Point::Save(name) => (format!("step {name:?}"), "was saved"),
            Point::Commit(Some(name)) => (format!("step {name:?}"), "committed"),
            Point::Commit(None) => ("the transaction".to_owned(), "committed"),
            Point::Decision => ("the decision to undo".to_owned(), "was stored"),
            Point::Undo(name) => (format!("undo {name:?}"), "ran"),
            Point::Undone(name) => (format!("undo {name:?}"), "was saved"),
            Point::Reply(place) => (format!("reply {}", place + 1), "was stored"),
            Point::Sleep => ("the wait".to_owned(), "was stored"),
            Point::Completion(0) => ("the response".to_owned(), "was stored"),
            Point::Failure(0) => ("the failure".to_owned(), "was stored"),
            Point::Completion(_) | Point::Failure(_) => {
                ("an inner job's outcome".to_owned(), "was stored")
            }
        };
        match (self.side, self.fault, &self.point) {
            (_, Fault::LostAnswer, _) => write!(f, "{what} {happened}, but the answer was lost"),
            (_, Fault::NoAnswers, _) => write!(f, "{what} ran, and all its answers were lost"),
            (_, Fault::ServerError, _) => write!(f, "{what} ran, and its service answered 500"),
            (_, Fault::Unsavable, _) => write!(f, "{what} ran, and its result could not be saved"),
            (_, Fault::Slow, _) => return write!(f, "{what} ran, and its answer was slow"),
            (Side::Before, ..) => write!(f, "before {what} {happened}"),
            (Side::After, _, Point::Step(_) | Point::Undo(_)) => {
                write!(f, "after {what} ran, before it was saved")
            }
            (Side::After, ..) => write!(f, "after {what} {happened}"),
        }?;
        f.write_str(match (self.fault, self.is_client_gone) {
            (Fault::Pause, _) => {
                "; the process was only paused, and carried on after another had finished"
            }
            (Fault::Forgotten, _) => "; the client retried after its service had forgotten the key",
            (_, true) => "; the client was gone",
            (_, false) => "; the client retried",
        })
    }
}
