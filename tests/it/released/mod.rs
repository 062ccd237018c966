//! All that a release has stored opens today. `fixtures/` has what each one wrote, which
//! `tests/run fixtures` records.

mod records;
mod unfinished;
