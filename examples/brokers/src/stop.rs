//! The signal to stop.

use tokio::signal::unix::{SignalKind, signal};

/// Returns at SIGTERM or Ctrl-C, neither of which ends the process from this call on. To die in
/// mid-payout would leave its outcome unknown.
pub fn signalled() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
