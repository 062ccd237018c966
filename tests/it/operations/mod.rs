//! What an operator sees and does.

mod admin;
mod alert;
mod all;
pub mod command;
mod encryption;
mod next;
mod telemetry;
