//! From an annotated handler's request to the engine, and back to a response. It imports `engine`
//! and what lies beneath that.
//!
//! The attribute's expansion calls [`guarded`], and returns the future in [`running`]. That drives
//! [`serve`], which has the whole course of a request on one screen.

mod capture;
mod exchange;
mod grpc;
pub(crate) mod guarded;
pub(crate) mod head;
pub(crate) mod layer;
pub(crate) mod options;
pub(crate) mod parameters;
mod relay;
pub(crate) mod render;
mod reply;
mod request;
pub(crate) mod resume;
pub(crate) mod running;
mod serve;
mod trace;
