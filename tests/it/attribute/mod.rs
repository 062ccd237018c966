//! Where the attribute may stand, and what it may stand beside.

mod handler_shapes;
mod hang_ups;
mod middleware;
mod openapi;
mod other_layers;
mod unguarded;
