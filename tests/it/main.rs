//! idem as its users meet it: real sockets, real servers and real processes.

#![deny(warnings)]

mod admin;
mod attempt;
mod command;
mod compile_errors;
mod neighbours;
mod once;
mod openapi;
mod ownership;
mod postgres;
mod processes;
mod redis_server;
mod redis_topologies;
mod requests;
mod responses;
mod sameness;
mod shapes;
mod store_faults;
mod stores;
mod support;
mod telemetry;
mod transactions;
