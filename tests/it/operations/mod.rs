//! What an operator sees and does.

mod admin;
pub mod command;
mod encryption;
mod telemetry;
