//! The steps whose turn has not come, and the handle that adds them.

use std::borrow::Cow;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use tracing::Span;

use super::failures::Failures;
use super::step::{CleanUpTask, Step, StepKind};
use crate::base::shim::Mutex;
use crate::base::{Name, drop_each};
use crate::ctx::Ctx;
use crate::engine::TreeNode;
use crate::error::BoxError;
use crate::group::{Builder, Spawner};
use crate::report::{Snapshot, State};

/// Adds stages and clean-ups to a running [`Lifecycle`](crate::Lifecycle). They end in the reverse
/// of the order in which they were added. `E` is the error type of their tasks.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{Lifecycle, Stages};
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// Lifecycle::new().run(std::future::pending::<()>(), async |stages: Stages| {
///     stages.on_stop("report", Duration::from_secs(5), async {
///         println!("the import has ended");
///         Ok(())
///     });
///     let stopping = stages.stopping().clone();
///     stages.add("import").spawn(async move {
///         // Do the work here, and then ask for the stop.
///         stopping.cancel();
///         Ok(())
///     });
///     Ok(())
/// }).await?;
/// # Ok(()) }
/// ```
///
/// # Adding after the start
///
/// A clone can add more at any time. A stage or a clean-up that is added during the stop is the
/// next one to end. Once the stop has ended or timed out, a new stage refuses every task, and a new
/// clean-up is dropped and logged as an `ERROR` event.
///
/// Each stage and clean-up is kept until the stop. So for work that comes and goes, such as
/// connections, spawn tasks in one stage, and do not add a stage for each.
pub struct Stages<E = BoxError> {
    /// `None` once no more are accepted.
    steps: Arc<Mutex<Option<Vec<Step<E>>>>>,
    pub(super) failures: Arc<Failures<E>>,
    /// The service's, which is the parent of each step's.
    pub(super) node: Arc<TreeNode>,
}

impl<E: Debug + Send + 'static> Stages<E> {
    /// Adds a stage, which is a group of tasks, and returns the handle that spawns them.
    ///
    /// At its turn in the stop, the stage is cancelled, and the stop waits until its tasks have
    /// ended. Spawn a task with [`spawn_graceful`](Spawner::spawn_graceful) if it needs time to
    /// finish its work.
    ///
    /// If a task fails, the whole service begins to stop at once. But until the stage's turn comes,
    /// its other tasks keep running and it accepts new ones.
    #[track_caller]
    pub fn add(&self, name: impl Into<Cow<'static, str>>) -> Spawner<(), E> {
        self.add_with(Builder::default().name(name))
    }

    /// Like [`add`](Self::add), for a stage with a group's settings. If it has no name, it is named
    /// after the line of this call.
    ///
    /// | Setting | What it does in a stage |
    /// |---|---|
    /// | [`OnError::Cancel`](crate::OnError::Cancel), the default | A failure begins the stop. |
    /// | [`OnError::Continue`](crate::OnError::Continue) | The service goes on, and `run` returns the failure in the end. A running service keeps 100 failures, and logs any more. |
    /// | [`OnError::Log`](crate::OnError::Log) | The service goes on, and the failure is only logged. |
    /// | [`parent`](Builder::parent) | The parent can cancel the stage before its turn. That does not stop the service. |
    /// | [`timeout`](Builder::timeout), [`deadline`](Builder::deadline) | The stage is cancelled then. If tasks were unfinished, `run` returns that as an error in the end, and under `OnError::Cancel` the stop begins. |
    /// | The others | They do what they do in any group. |
    ///
    /// # Panics
    ///
    /// Panics where [`Builder::build`] does.
    #[track_caller]
    pub fn add_with(&self, mut settings: Builder) -> Spawner<(), E> {
        let location = Location::caller();
        let name = &mut settings.settings.name;
        let name = name.get_or_insert_with(|| Name::new(location.to_string()));
        let stage = Step::new(
            StepKind::Stage(name.clone()),
            settings,
            &self.failures,
            Some(Arc::clone(&self.node)),
            location,
        );
        let spawner = Spawner::new(&stage.group);
        self.push(stage);
        spawner
    }

    /// Adds a clean-up. It is first polled at its turn in the stop, as a task named `name`.
    ///
    /// If it takes longer than `grace`, it is dropped and fails as
    /// [`TimedOut`](crate::ErrorKind::TimedOut). Whether it succeeds, fails or panics, the stop
    /// goes on to the next step.
    ///
    /// [`stopping`](Self::stopping) is already cancelled when a clean-up runs. If the clean-up needs
    /// a context, use [`Ctx::current`], whose deadline is the end of the grace, or of the [stop
    /// timeout](crate::Lifecycle::stop_timeout) if that is earlier.
    #[track_caller]
    pub fn on_stop(
        &self,
        name: impl Into<Cow<'static, str>>,
        grace: Duration,
        cleanup: impl Future<Output = Result<(), E>> + Send + 'static,
    ) {
        let task = CleanUpTask {
            span: Span::current(),
            future: std::sync::Mutex::new(Box::pin(cleanup)),
        };
        let kind = StepKind::CleanUp(Name::new(name), Some(task));
        let settings = Builder::default().name("clean-up").task_timeout(grace);
        self.push(Step::new(
            kind,
            settings,
            &self.failures,
            Some(Arc::clone(&self.node)),
            Location::caller(),
        ));
    }
}

impl<E> Stages<E> {
    /// Returns the context that is cancelled as the stop begins, before any stage is. Cancel it to
    /// ask for a stop.
    ///
    /// A readiness probe can check it. Its [`cause`](Ctx::cause) says why the service is stopping.
    pub fn stopping(&self) -> &Ctx {
        &self.failures.stopping
    }

    /// Returns what is running in the service, at every depth: its start, its stages, and a
    /// clean-up whose turn has come. Print it to see the tree.
    ///
    /// You can call this from any thread, even while every worker is blocked.
    /// [Operating a service](crate::guide::operating) shows how to serve it and how to read it.
    pub fn snapshot(&self) -> Snapshot {
        let mut service = Snapshot::of_program(&self.node);
        if service.state == State::Waiting && self.stopping().stored_cause().is_some() {
            service.state = State::Stopping;
        }
        service
    }

    pub(super) fn new(failures: Arc<Failures<E>>, node: Arc<TreeNode>) -> Self {
        Self {
            steps: Arc::new(Mutex::new(Some(Vec::new()))),
            failures,
            node,
        }
    }

    fn push(&self, step: Step<E>) {
        let mut steps = self.steps.lock();
        if let Some(steps) = &mut *steps {
            return steps.push(step);
        }
        drop(steps);
        drop(step);
    }

    /// Takes the step whose turn it is. If there is none, no more are accepted.
    pub(super) fn next_or_close(&self) -> Option<Step<E>> {
        let mut steps = self.steps.lock();
        steps.take_if(|steps| steps.is_empty());
        steps.as_mut()?.pop()
    }

    /// Takes all the steps, in the order of their turns, and accepts no more.
    pub(super) fn close(&self) -> impl Iterator<Item = Step<E>> + use<E> {
        let steps = self.steps.lock().take();
        steps.unwrap_or_default().into_iter().rev()
    }

    pub(super) fn close_on_drop(&self) -> CloseOnDrop<'_, E> {
        CloseOnDrop(self)
    }
}

/// Tasks hold clones of `Stages`, so dropping the one in `run` would end nothing.
pub(super) struct CloseOnDrop<'a, E>(&'a Stages<E>);

impl<E> Drop for CloseOnDrop<'_, E> {
    fn drop(&mut self) {
        let (failures, steps) = (self.0.failures.close(), self.0.close());
        drop_each(failures);
        self.0.stopping().cancel();
        drop_each(steps);
    }
}

impl<E> Clone for Stages<E> {
    fn clone(&self) -> Self {
        Self {
            steps: Arc::clone(&self.steps),
            failures: Arc::clone(&self.failures),
            node: Arc::clone(&self.node),
        }
    }
}

impl<E> Debug for Stages<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stages")
            .field("stopping", self.stopping())
            .finish_non_exhaustive()
    }
}
