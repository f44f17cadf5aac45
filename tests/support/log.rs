//! Collects the tracing events of one test.

use std::io;
use std::sync::{Arc, Mutex};

use tracing::Subscriber;
use tracing::subscriber::DefaultGuard;

/// Sets the one global subscriber that tests may share. It tracks spans, and records nothing.
pub(crate) fn subscribe_globally() {
    _ = tracing::subscriber::set_global_default(tracing_subscriber::registry());
}

pub(crate) fn subscribe_on_this_thread(subscriber: impl Subscriber + Send + Sync) -> DefaultGuard {
    // Or tracing could cache an event as unwanted, on a thread that has no subscriber.
    subscribe_globally();
    tracing::subscriber::set_default(subscriber)
}

#[derive(Clone, Default)]
pub(crate) struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    pub(crate) fn start() -> (Self, DefaultGuard) {
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .with_writer(move || writer.clone());
        (log, subscribe_on_this_thread(subscriber.finish()))
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }

    pub(crate) fn count(&self, part: &str) -> usize {
        self.text()
            .lines()
            .filter(|line| line.contains(part))
            .count()
    }

    #[track_caller]
    pub(crate) fn assert_no_warning_or_error(&self) {
        assert_eq!(
            self.count("WARN") + self.count("ERROR"),
            0,
            "{}",
            self.text()
        );
    }

    #[track_caller]
    pub(crate) fn assert_line_with(&self, parts: &[&str]) {
        let text = self.text();
        let found = text
            .lines()
            .any(|line| parts.iter().all(|part| line.contains(part)));
        assert!(found, "no line with {parts:?} in:\n{text}");
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
