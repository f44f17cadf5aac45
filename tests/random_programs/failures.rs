//! Law 5: where each injected failure has gone. Each has a number, which is found again in the text
//! of an error or of an event.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Write};
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use taskgroup::Interrupted;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("an injected failure")]
    Injected(u64),
    #[error(transparent)]
    Interrupted(Interrupted),
}
taskgroup::impl_from!(Fault::Interrupted);

/// How often each failure has been received or logged.
static SEEN: Mutex<BTreeMap<u64, usize>> = Mutex::new(BTreeMap::new());

/// A failure that a step has made, and how often it may be seen.
pub(super) struct Injected {
    number: u64,
    expected: RangeInclusive<usize>,
}

impl Injected {
    pub(super) fn new(expected: RangeInclusive<usize>) -> (Self, Fault) {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let number = NUMBERS.fetch_add(1, SeqCst);
        (Self { number, expected }, Fault::Injected(number))
    }

    pub(super) fn is_seen(&self) -> bool {
        self.expected.contains(&0) || SEEN.lock().unwrap().contains_key(&self.number)
    }

    /// Call once the program has ended.
    pub(super) fn broken_law(self) -> Option<&'static str> {
        let times = SEEN.lock().unwrap().remove(&self.number).unwrap_or(0);
        (!self.expected.contains(&times)).then_some(match times {
            0 => "5: no failure is lost",
            _ => "5: a failure goes to one place",
        })
    }
}

/// A caller has got `error`.
pub(super) fn receive(error: &impl Debug) {
    note_failures_in(&format!("{error:?}"));
}

fn note_failures_in(text: &str) {
    let after_names = text.split("Injected(").skip(1);
    let numbers = after_names.filter_map(|rest| rest.split(')').next()?.parse().ok());
    for number in BTreeSet::<u64>::from_iter(numbers) {
        *SEEN.lock().unwrap().entry(number).or_default() += 1;
    }
}

pub(super) fn subscriber() -> impl tracing::Subscriber {
    (tracing_subscriber::registry().with(Logged)).with(LevelFilter::WARN)
}

struct Logged;

impl<S: tracing::Subscriber> Layer<S> for Logged {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(text, "{value:?}").unwrap());
        note_failures_in(&text);
    }
}
