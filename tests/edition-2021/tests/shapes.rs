#![deny(warnings)]

extern crate idem as idem_runtime;

#[rustfmt::skip]
#[path = "../../it/shapes.rs"]
pub mod shapes;
