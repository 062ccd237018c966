//! The process's rustls provider.

/// One that the application has installed stays.
pub(crate) fn install_provider() {
    #[allow(
        deprecated,
        reason = "ring is what sqlx uses, and it builds without cmake"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
}
