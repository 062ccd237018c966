//! What idem logs on this thread, which in a `#[tokio::test]` is all of one test.

use std::{cell::RefCell, io, sync::Once};

thread_local!(static TEXT: RefCell<Option<String>> = const { RefCell::new(None) });

pub struct Logs(());

impl Logs {
    pub fn capture() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            tracing_subscriber::fmt()
                .with_env_filter("info,idem_runtime=trace,sqlx=trace")
                .with_ansi(false)
                .with_writer(|| Self(()))
                .init();
        });
        TEXT.set(Some(String::new()));
        Self(())
    }

    pub fn text(&self) -> String {
        TEXT.with_borrow(Clone::clone).unwrap_or_default()
    }

    /// The lines of this level that have every one of `words`.
    pub fn count(&self, level: &str, words: &[&str]) -> usize {
        let text = self.text();
        let of_level = text
            .lines()
            .filter(|line| line.split_whitespace().nth(1) == Some(level));
        of_level
            .filter(|line| words.iter().all(|word| line.contains(word)))
            .count()
    }

    #[track_caller]
    pub fn assert_has(&self, text: &str) {
        assert!(
            self.text().contains(text),
            "no {text:?} in:\n{}",
            self.text()
        );
    }
}

impl io::Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        _ = TEXT.try_with(|text| {
            text.borrow_mut()
                .as_mut()
                .map(|text| text.push_str(&String::from_utf8_lossy(bytes)))
        });
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
