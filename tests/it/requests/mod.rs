//! From a request to its response, replay or rejection.

mod broken_uploads;
mod documented_pitfalls;
mod errors;
mod fingerprints;
mod folded_keys;
mod forms;
mod grpc;
mod replays_and_rejections;
mod responses;
pub mod secrets;
mod uploads;
