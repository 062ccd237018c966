use std::{path::PathBuf, process::Command};

use tempfile::TempDir;

/// A new authority, and a certificate from it.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn generate() -> Self {
        Self::naming("IP:127.0.0.1")
    }

    pub fn naming(name: &str) -> Self {
        let folder = TempDir::new().unwrap();
        for args in [
            "-subj /CN=authority -keyout ca.key -out ca.crt",
            &format!(
                "-subj /CN=server -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key -addext subjectAltName={name} -addext basicConstraints=CA:FALSE"
            ),
        ] {
            let args = format!(
                "req -x509 -days 1 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 {args}"
            );
            let made = Command::new("openssl")
                .args(args.split(' '))
                .current_dir(folder.path())
                .output()
                .unwrap();
            assert!(made.status.success(), "{made:?}");
        }
        Self(folder)
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(super) fn redis_config(&self, port: u16) -> String {
        let folder = self.0.path().display();
        format!(
            "tls-port {port}\ntls-cert-file {folder}/server.crt\ntls-key-file {folder}/server.key\ntls-ca-cert-file {folder}/ca.crt\ntls-auth-clients no"
        )
    }
}
