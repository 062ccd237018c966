//! idem as its users meet it: real sockets, real servers and real processes.

#![deny(warnings)]

mod attempts;
mod attribute;
mod books;
mod clients;
mod crashes;
mod databases;
mod early;
mod layout;
mod manual;
mod operations;
mod released;
mod requests;
mod resume;
mod stores;
mod support;
mod undo;
