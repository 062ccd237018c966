//! Checks on the JSON of users' values. Nothing here is stored, and it imports nothing else from
//! the crate.

pub(crate) mod read_back;
pub(crate) mod understood;
