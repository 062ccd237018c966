//! How users' values are saved. Start at [`saved`]. This folder imports nothing else from the
//! crate.

mod digest;
mod exact;
mod fold;
pub(crate) mod saved;
mod spelling;
#[cfg(test)]
mod tests;
mod understood;
