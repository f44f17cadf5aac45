//! The counts of a whole run.

use std::fmt::Debug;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use taskgroup::{Error, ErrorKind};
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::repeat::POLICY_NAME;
use crate::support::all_of;

#[derive(Debug, Default)]
pub(crate) struct Totals {
    pub(super) spawned: AtomicUsize,
    pub(crate) started: AtomicUsize,
    pub(super) errors: AtomicUsize,
    pub(super) panics: AtomicUsize,
    failures_returned: AtomicUsize,
    failures_logged: AtomicUsize,
    timeouts_returned: AtomicUsize,
    cancellations_returned: AtomicUsize,
    pub(super) echoes: AtomicUsize,
    pub(super) cancelled_alone: AtomicUsize,
    pub(super) destructors_that_called_back: AtomicUsize,
    pub(super) shutdowns: AtomicUsize,
    pub(super) calls_in_place: AtomicUsize,
    pub(super) handles_resolved: AtomicUsize,
    pub(super) retries: AtomicUsize,
    pub(super) restarts: AtomicUsize,
    pub(super) nodes: AtomicUsize,
    pub(super) snapshots: AtomicUsize,
    /// Tasks that computed from before their deadline until after it.
    pub(super) computed_past_a_deadline: AtomicUsize,
    /// Waits that gave up on tasks. Only a stall on the real clock can cause one.
    pub(crate) gave_up: AtomicUsize,
    /// Events at `WARN` or above.
    pub(crate) warnings: AtomicUsize,
    first_violation: Mutex<Option<String>>,
}

pub(super) fn bump(counter: &AtomicUsize) -> usize {
    counter.fetch_add(1, SeqCst) + 1
}

impl Totals {
    /// Counts the warnings, and among them the errors and panics that no caller saw.
    pub(crate) fn subscriber(self: &Arc<Self>) -> impl tracing::Subscriber + use<> {
        tracing_subscriber::registry()
            .with(Warnings(self.clone()))
            .with(LevelFilter::WARN)
    }

    /// Call once every task has ended.
    pub(crate) fn assert_all_is_well(&self) {
        assert_eq!(*self.first_violation.lock().unwrap(), None);
        let injected = self.errors.load(SeqCst) + self.panics.load(SeqCst);
        let seen = self.failures_returned.load(SeqCst) + self.failures_logged.load(SeqCst);
        assert_eq!(injected, seen, "a failure was lost or told twice: {self:?}");
    }

    /// For a long run, which would prove little if one of these had never happened.
    pub(crate) fn assert_all_was_tried(&self) {
        let counts = [
            &self.failures_logged,
            &self.timeouts_returned,
            &self.echoes,
            &self.cancelled_alone,
            &self.destructors_that_called_back,
            &self.shutdowns,
            &self.calls_in_place,
            &self.handles_resolved,
            &self.retries,
            &self.restarts,
            &self.snapshots,
        ];
        assert!(counts.iter().all(|it| it.load(SeqCst) > 0), "{self:?}");
    }

    pub(super) fn note_violation(&self, violation: String) {
        let mut first = self.first_violation.lock().unwrap();
        first.get_or_insert(violation);
    }

    pub(super) fn receive(&self, error: &Error) {
        for error in all_of(error) {
            bump(match error.kind() {
                ErrorKind::TimedOut => &self.timeouts_returned,
                ErrorKind::Cancelled => &self.cancellations_returned,
                _ => &self.failures_returned,
            });
        }
    }
}

struct Warnings(Arc<Totals>);

impl<S: tracing::Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        bump(&self.0.warnings);
        let (mut is_failure, mut is_repeat) = (false, false);
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "kind" => is_failure = matches!(&*format!("{value:?}"), "Failed" | "Panicked"),
            "group" => is_repeat = format!("{value:?}").trim_matches('"') == POLICY_NAME,
            _ => {}
        });
        if is_failure && !is_repeat {
            bump(&self.0.failures_logged);
        }
    }
}
