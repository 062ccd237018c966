//! Which server is the primary, given what each sentinel said last.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::redis::dial::Node;

/// How long the primary's epoch is remembered against a majority that knows only older ones.
/// Sentinels tell each other within two seconds, so these were set up afresh and count from zero.
const MEMORY: Duration = Duration::from_secs(5);
/// A promotion that takes longer than this has gone wrong, and calls wait for it no more.
const LONGEST_PROMOTION: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Answer {
    pub epoch: u64,
    pub primary: Node,
    /// This sentinel is about to make a replica the primary.
    pub promoting: bool,
}

pub(super) struct View {
    /// `None` for a sentinel that does not answer.
    answers: Vec<Option<Answer>>,
    /// The answer that is followed, and when a sentinel last gave it.
    chosen: Option<(Answer, Instant)>,
    promoting_since: Option<Instant>,
}

impl View {
    pub fn new(sentinels: usize) -> Self {
        Self {
            answers: vec![None; sentinels],
            chosen: None,
            promoting_since: None,
        }
    }

    pub fn primary(&self) -> Option<&Node> {
        self.chosen.as_ref().map(|(answer, _)| &answer.primary)
    }

    /// Whether what the primary takes now may never reach its successor.
    pub fn is_promoting(&self, now: Instant) -> bool {
        self.promoting_since
            .is_some_and(|since| now - since < LONGEST_PROMOTION)
    }

    pub fn hear(&mut self, sentinel: usize, answer: Option<Answer>, now: Instant) {
        if let Some(latest) = self.answers.get_mut(sentinel) {
            *latest = answer;
        }
        let answers = || self.answers.iter().flatten();
        let votes = |of: &Answer| {
            answers()
                .filter(|it| (it.epoch, &it.primary) == (of.epoch, &of.primary))
                .count()
        };
        let rank = |answer: &Answer| (answer.epoch, votes(answer));

        if let Some((chosen, confirmed)) = &mut self.chosen
            && votes(chosen) > 0
        {
            *confirmed = now;
        }
        if let Some(best) = answers().max_by_key(|answer| rank(answer)) {
            let majority = votes(best) * 2 > self.answers.len();
            let overrules = |(chosen, confirmed): &(Answer, Instant)| {
                rank(best) > rank(chosen) || majority && now - *confirmed > MEMORY
            };
            if self.chosen.as_ref().is_none_or(overrules) {
                self.chosen = Some((best.clone(), now));
            }
        }

        let epoch = self.chosen.as_ref().map(|(chosen, _)| chosen.epoch);
        let promoting = answers().any(|answer| answer.promoting && Some(answer.epoch) == epoch);
        self.promoting_since = promoting.then(|| self.promoting_since.unwrap_or(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Story(View, Instant);

    impl Story {
        fn new() -> Self {
            Self(View::new(3), Instant::now())
        }

        /// Returns the port that is followed afterwards.
        fn hear(
            &mut self,
            second: u64,
            sentinel: usize,
            said: Option<(u64, u16, bool)>,
        ) -> Option<u16> {
            let answer = said.map(|(epoch, port, promoting)| Answer {
                epoch,
                primary: Node {
                    host: "a".into(),
                    port,
                },
                promoting,
            });
            self.0
                .hear(sentinel, answer, self.1 + Duration::from_secs(second));
            self.0.primary().map(|node| node.port)
        }

        fn holds(&self, second: u64) -> bool {
            self.0.is_promoting(self.1 + Duration::from_secs(second))
        }
    }

    #[test]
    fn a_newer_epoch_is_followed_and_not_forgotten_while_the_others_catch_up() {
        let mut story = Story::new();
        assert_eq!(story.hear(0, 0, None), None);
        assert_eq!(story.hear(0, 1, Some((7, 1, false))), Some(1));
        assert_eq!(story.hear(0, 0, Some((8, 2, false))), Some(2));
        assert_eq!(story.hear(1, 0, None), Some(2));
        assert_eq!(
            story.hear(60, 1, Some((7, 1, false))),
            Some(2),
            "one stale sentinel is no majority"
        );
    }

    #[test]
    fn sentinels_that_were_set_up_afresh_are_believed_in_the_end() {
        let mut story = Story::new();
        story.hear(0, 0, Some((8, 2, false)));
        story.hear(1, 0, Some((0, 3, false)));
        assert_eq!(story.hear(1, 1, Some((0, 3, false))), Some(2));
        assert_eq!(story.hear(6, 1, Some((0, 3, false))), Some(3));
    }

    #[test]
    fn within_an_epoch_the_most_votes_win_and_a_tie_changes_nothing() {
        let mut story = Story::new();
        story.hear(0, 0, Some((0, 1, false)));
        assert_eq!(story.hear(0, 1, Some((0, 2, false))), Some(1));
        assert_eq!(story.hear(0, 2, Some((0, 2, false))), Some(2));
    }

    #[test]
    fn calls_wait_for_a_promotion_but_not_for_ever_nor_for_a_stale_one() {
        let mut story = Story::new();
        story.hear(0, 0, Some((7, 1, true)));
        story.hear(4, 0, Some((7, 1, true)));
        assert!(story.holds(4) && !story.holds(5));
        story.hear(6, 0, Some((7, 1, false)));
        story.hear(7, 0, Some((7, 1, true)));
        assert!(story.holds(7));
        story.hear(7, 1, Some((8, 2, false)));
        assert!(!story.holds(7));
    }
}
