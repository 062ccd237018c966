//! Requests that finish with no client.

mod endings;
mod entries;
mod fleet;
mod index_faults;
mod killed_processes;
mod operator;
mod parameters;
mod releases;
mod routes;
mod stored_first;
mod turns;
