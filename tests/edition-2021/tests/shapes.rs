#![deny(warnings)]

extern crate idem as idem_runtime;

#[rustfmt::skip]
#[path = "../../it/attribute/handler_shapes.rs"]
pub mod shapes;
