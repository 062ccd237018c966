//! The libraries whose pools are deadpool's.
//!
//! deadpool-postgres moved from deadpool 0.12 to 0.13 in a patch release, so a lock file may have
//! either. A range of versions would not do, since Cargo need not choose the application's. So the
//! same files are compiled for both.

#[cfg(feature = "deadpool-postgres")]
mod v0_12;
mod v0_13;
