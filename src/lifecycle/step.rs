//! One step of the stop: a group, and the way from its failures to those of the service.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use tracing::Span;

use super::failures::Failures;
use super::log;
use super::progress::{Reminders, log_end_of_stage};
use crate::base::shim::Instant;
use crate::base::{Name, TaskInfo, catch_and_log};
use crate::ctx::Ctx;
use crate::engine::{FailureSink, NewTask, OwnedGroup, TaskBody, TreeNode, with_ctx};
use crate::error::{Error, Stop};
use crate::group::Builder;
use crate::report::{OwnerKind, PieceKind, Snapshot, State};
use crate::time::Expiry;
use crate::work::{AnyError, Ending, Failure, OnError, Outcome, Settings};

pub(super) struct Step<E> {
    pub(super) group: OwnedGroup,
    pub(super) reporter: Arc<Reporter<E>>,
    kind: StepKind<E>,
    /// When its turn came, from then until it has ended.
    began: Option<Instant>,
}

pub(super) enum StepKind<E> {
    /// It has no task of its own, and waits for the groups that `start` has dropped.
    Start,
    Stage(Name),
    /// The task is `None` once it has been spawned.
    CleanUp(Name, Option<CleanUpTask<E>>),
}

pub(super) struct CleanUpTask<E> {
    pub(super) span: Span,
    /// Never locked: the mutex only makes the future of `run` `Sync`.
    pub(super) future: Mutex<BoxFuture<'static, Result<(), E>>>,
}

/// A clean-up's future. Its context also has the end of the stop timeout, which the step's wait keeps.
struct WithinStop<F> {
    future: F,
    stop_deadline: Option<Instant>,
    ctx: Option<Ctx>,
}

impl<F: Future + Unpin> Future for WithinStop<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Self {
            future,
            stop_deadline,
            ctx,
        } = &mut *self;
        ctx.get_or_insert_with(|| Ctx::current().with_deadline_kept_above(*stop_deadline));
        with_ctx(ctx, || Pin::new(future).poll(cx))
    }
}

impl<E: Debug + Send + 'static> Step<E> {
    #[track_caller]
    pub(super) fn new(
        kind: StepKind<E>,
        settings: Builder,
        failures: &Arc<Failures<E>>,
        service: Option<Arc<TreeNode>>,
        location: &'static Location<'static>,
    ) -> Self {
        let owner_kind = match kind {
            StepKind::Start => OwnerKind::Service,
            StepKind::Stage(_) => OwnerKind::Stage,
            StepKind::CleanUp(..) => OwnerKind::CleanUp,
        };
        let group = settings.build_under(service.clone(), owner_kind, location);
        let reporter = Arc::new(Reporter {
            failures: Arc::clone(failures),
            settings: group.settings.clone(),
            service,
            may_echo_the_stop: !matches!(kind, StepKind::CleanUp(..)),
            has_missed_deadline: AtomicBool::new(false),
            at_deadline: OnceLock::new(),
        });
        group.sink.get_or_init(|| reporter.clone());
        Self {
            group,
            reporter,
            kind,
            began: None,
        }
    }

    /// Gives the step its turn. Returns `None` if it has not ended by `deadline`.
    pub(super) async fn end_by(
        &mut self,
        deadline: Option<Instant>,
        reminders: &mut Reminders,
    ) -> Option<Vec<TaskInfo>> {
        self.began = Some(Instant::now());
        self.begin(deadline);
        let expiry = deadline.map_or(Expiry::Never, Expiry::At);
        let (group, name) = (Arc::clone(&self.group), self.kind.name());
        let end = self.group.end_in_time(expiry);
        let (ending, _) = reminders.during(end, name, &group).await?;
        Some(self.finish(ending))
    }

    /// Tells the step that the time for the stop is up, whether or not its turn has come.
    pub(super) fn time_out(&mut self, deadline: Option<Instant>) {
        // If the step has heard already, some of its work may be gone. An earlier miss was that of
        // a deadline of its own.
        let noted = self
            .reporter
            .at_deadline
            .get()
            .filter(|it| Some(it.at) >= deadline);
        let (mut unfinished, paths) = match noted {
            Some(noted) => (noted.tasks.clone(), noted.paths.clone()),
            None => (
                self.group.list_all_tasks(true),
                Snapshot::of_group_in_brief(&self.group).paths(),
            ),
        };
        self.group.ctx.expire();
        if let StepKind::CleanUp(name, Some(_)) = &self.kind {
            let task = TaskInfo::new(0, Some(name.clone()), self.group.location);
            let snapshot = Snapshot::piece(PieceKind::Task, &task, State::Queued);
            unfinished.push(task);
            let error = Error::missed_deadline(unfinished.clone()).with_snapshot(Some(snapshot));
            self.reporter.deadline_missed(self.group.locate(error));
        }
        if let Some(first) = unfinished.first() {
            log!(
                WARN,
                name = self.kind.name(),
                has_had_its_turn = self.began.is_some(),
                unfinished = unfinished.len(),
                first = first.to_string(),
                waiting_for = paths,
                "cut short by the stop timeout"
            );
        }
        // The group now refuses a clean-up, and drops it as it does any task.
        self.begin(None);
    }

    /// Ends a step that has timed out.
    pub(super) async fn end_by_force(&mut self) -> Vec<TaskInfo> {
        let ending = self.group.end_by_force(Duration::ZERO).await;
        self.finish(ending)
    }

    fn begin(&mut self, stop_deadline: Option<Instant>) {
        match &mut self.kind {
            StepKind::Start | StepKind::Stage(_) => self.group.ctx.cancel(),
            StepKind::CleanUp(name, task) => {
                if let Some(task) = task.take() {
                    let future = task
                        .future
                        .into_inner()
                        .unwrap_or_else(PoisonError::into_inner);
                    let future = WithinStop {
                        future,
                        stop_deadline,
                        ctx: None,
                    };
                    let new = NewTask {
                        name: Some(name.clone()),
                        ..NewTask::at(self.group.location)
                    };
                    task.span
                        .in_scope(|| self.group.spawn(new, TaskBody::plain(future)));
                }
            }
        }
    }

    /// Returns the tasks that could not be stopped.
    fn finish(&mut self, ending: Ending<AnyError>) -> Vec<TaskInfo> {
        if let Some(began) = self.began.take() {
            let (name, duration) = (self.kind.name(), Instant::now() - began);
            match self.kind {
                StepKind::Start => {}
                StepKind::Stage(_) => log_end_of_stage(name, duration, &self.group),
                StepKind::CleanUp(..) => log!(INFO, name, ?duration, "clean-up ended"),
            }
        }
        let result = match self.kind {
            StepKind::CleanUp(..) => ending.into_result(),
            StepKind::Start | StepKind::Stage(_) => ending.into_shutdown_result(),
        };
        // The reporter has had every failure of a task, so this can only be a stop.
        let Err(error) = result else {
            return Vec::new();
        };
        let still_running = error.still_running().to_vec();
        self.reporter
            .deadline_missed(error.with_still_running(Vec::new()));
        still_running
    }
}

impl<E> StepKind<E> {
    fn name(&self) -> &str {
        match self {
            Self::Start => "start",
            Self::Stage(name) | Self::CleanUp(name, _) => name.as_str(),
        }
    }
}

impl<E> Drop for Step<E> {
    fn drop(&mut self) {
        let StepKind::CleanUp(name, task) = &mut self.kind else {
            return;
        };
        let name = name.as_str();
        if let Some(task) = task.take() {
            log!(ERROR, name, location = %self.group.location, "clean-up skipped");
            catch_and_log(|| drop(task));
        } else if self.began.is_some() && self.group.own_len() > 0 {
            log!(ERROR, name, "clean-up interrupted");
        }
    }
}

/// Applies a step's error policy to the service, instead of to the step.
pub(super) struct Reporter<E> {
    failures: Arc<Failures<E>>,
    settings: Settings,
    /// A service has no name, so the path above it is also the path above each step.
    service: Option<Arc<TreeNode>>,
    /// A clean-up always runs during the stop, so one that gives up because of it has failed.
    may_echo_the_stop: bool,
    /// Both the deadline and the group's wait report a miss, and the first of them counts.
    has_missed_deadline: AtomicBool,
    at_deadline: OnceLock<Unfinished>,
}

/// A step's work as it was at a deadline, before any of it was aborted.
struct Unfinished {
    at: Instant,
    tasks: Vec<TaskInfo>,
    paths: Option<String>,
}

impl<E> Reporter<E> {
    fn begins_the_stop(&self) -> bool {
        self.settings.on_error == OnError::Cancel
    }
}

impl<E: Debug> Reporter<E> {
    pub(super) fn report(&self, error: Error<E>, service: Option<&Arc<TreeNode>>) {
        let task = error.task().cloned();
        let stop = || Stop::of(&self.failures.stopping).filter(|_| self.may_echo_the_stop);
        let Outcome::Failure(mut error) = Outcome::Failure(error).unless_echo(stop) else {
            return;
        };
        // It may now be the panic of the echo's destructor, which names no task.
        if let Some(task) = task {
            error = error.in_task(task);
        }
        if let Some(error) = self.settings.apply_policy(error, service) {
            self.failures
                .keep_if(|| true, error, self.begins_the_stop());
        }
    }
}

impl<E: Debug + Send + 'static> FailureSink for Reporter<E> {
    fn task_failed(&self, error: Failure) {
        self.report(error.typed(), self.service.as_ref());
    }

    fn deadline_missed(&self, error: Failure) {
        if let Some(snapshot) = error.snapshot() {
            self.at_deadline.get_or_init(|| Unfinished {
                at: Instant::now(),
                tasks: error.unfinished().to_vec(),
                paths: snapshot.paths(),
            });
        }
        // Relaxed: the flag is only used under the lock of the failures.
        let is_new = || !self.has_missed_deadline.swap(true, Ordering::Relaxed);
        self.failures
            .keep_if(is_new, error.typed(), self.begins_the_stop());
    }
}
