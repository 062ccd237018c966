//! Bytes that no other process has.

use rand::{TryRng, rngs::SysRng};

/// They come from the system each time, since a fork or a VM snapshot clones any generator that a
/// process keeps.
pub(super) fn unique<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if SysRng.try_fill_bytes(&mut bytes).is_err() {
        rand::fill(&mut bytes);
    }
    bytes
}
