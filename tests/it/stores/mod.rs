//! Each store, on its real server.

#[cfg(feature = "dynamodb")]
mod dynamodb;
mod every_store;
mod postgres;
mod redis;
mod round_trips;
mod shared_commits;
mod sqlite;
