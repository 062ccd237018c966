//! Redis and Valkey.

mod cluster;
mod hosted;
mod replicas;
mod sentinel;
mod server;
