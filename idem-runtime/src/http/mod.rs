//! The HTTP edge: from an annotated handler's request to the engine, and back to a response.
//!
//! [`guarded`] buffers the request, [`gate`] collects the attribute's options, [`serve`] claims the
//! key and runs the handler, and [`capture`] stores the response.

mod capture;
pub(crate) mod gate;
pub(crate) mod guarded;
pub(crate) mod key_source;
mod layer;
mod relay;
mod render;
pub(crate) mod running;
mod serve;
pub(crate) mod stored;

pub use self::layer::{IdempotencyLayer, IdempotencyService};
pub(crate) use self::render::Renderer;
