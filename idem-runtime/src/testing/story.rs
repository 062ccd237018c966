//! What each process of a turn did, in words.

use std::fmt;

/// Why a process was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    First,
    Retry,
    Resumer,
    LastRetry,
}

/// A process is known by its place in `roles`.
#[derive(Default)]
pub(super) struct Story {
    pub roles: Vec<Role>,
    pub deeds: Vec<(usize, String)>,
}

/// A line for each stretch in which one process was at work.
impl fmt::Display for Story {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for stretch in self.deeds.chunk_by(|one, next| one.0 == next.0) {
            let process = stretch[0].0;
            let role = match self.roles[process] {
                Role::First => "for the request",
                Role::Retry => "for a retry",
                Role::Resumer => "with no client",
                Role::LastRetry => "for the last retry",
            };
            let deeds: Vec<_> = stretch.iter().map(|(_, deed)| &**deed).collect();
            writeln!(f, "  Process {}, {role}: {}", process + 1, deeds.join(", "))?;
        }
        Ok(())
    }
}
