//! What an operator sees and does.

mod admin;
mod all;
pub mod command;
mod encryption;
mod telemetry;
