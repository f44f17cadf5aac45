//! Parts of a service that write down what happens to them.

use std::future::{Pending, pending};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use taskgroup::{Lifecycle, Spawner};
use tokio::time::{Instant, sleep};

use crate::support::*;

pub(crate) type Stages = taskgroup::Stages<&'static str>;
pub(crate) type Stage = Spawner<(), &'static str>;

pub(crate) const GRACE: Duration = ms(1000);

pub(crate) fn never() -> Pending<()> {
    pending()
}

/// Runs a service that is asked to stop after `millis`.
pub(crate) async fn run_for<F: Future<Output = Done>>(
    millis: u64,
    start: impl FnOnce(Stages) -> F,
) -> Result<(), Failure> {
    Lifecycle::new().run(sleep(ms(millis)), start).await
}

/// The messages of an error and of its others, without the counts at their ends.
pub(crate) fn messages(error: &Failure) -> Vec<String> {
    let message = |error: &Failure| {
        let text = error.to_string();
        text.split(" (and ").next().unwrap().to_owned()
    };
    all_of(error).map(message).collect()
}

/// What happened, and at which millisecond.
#[derive(Clone)]
pub(crate) struct Timeline(Instant, Arc<Mutex<Vec<String>>>);

impl Timeline {
    pub(crate) fn new() -> Self {
        Self(Instant::now(), Arc::default())
    }

    pub(crate) fn now(&self) -> u128 {
        self.0.elapsed().as_millis()
    }

    pub(crate) fn note(&self, what: &str) {
        let entry = format!("{} {what}", self.now());
        self.1.lock().unwrap().push(entry);
    }

    pub(crate) fn entries(&self) -> Vec<String> {
        self.1.lock().unwrap().clone()
    }

    /// Notes its name when it is first polled, and takes 10 ms.
    pub(crate) fn work(&self, name: &'static str) -> impl Future<Output = Done> + use<> {
        let timeline = self.clone();
        async move {
            timeline.note(name);
            after(10, Ok(())).await
        }
    }

    /// Spawns a task that does its `work` once it is told to stop.
    pub(crate) fn serve(&self, stage: &Stage, name: &'static str) {
        let work = self.work(name);
        stage.named(name).spawn_graceful(GRACE, async |ctx| {
            ctx.cancelled().await;
            work.await
        });
    }

    pub(crate) fn add_stage(&self, stages: &Stages, name: &'static str) -> Stage {
        let stage = stages.add(name);
        self.serve(&stage, name);
        stage
    }

    pub(crate) fn add_clean_up(&self, stages: &Stages, name: &'static str) {
        stages.on_stop(name, GRACE, self.work(name));
    }
}
