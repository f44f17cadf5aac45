//! A worker task, which runs one job after another. Each job is a piece of work of its own.

use std::mem;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::task::coop;
use tracing::Span;

use super::queue::{Queue, QueueState};
use crate::base::shim::{self, MutexGuard};
use crate::base::{TaskId, TaskInfo, catch, catch_and_log, wake_each};
use crate::ctx::Ctx;
use crate::engine::{
    CountedAs, Group, Owner, Piece, PieceId, PieceRole, SendBody, TaskBody, TaskWork,
};
use crate::error::{Error, ErrorKind, Stop};
use crate::time::Timer;
use crate::work::{Failure, Maker, Outcome, TimeLimit, Values, Work};

/// A job's index, and the line that added it.
pub(crate) type TakenJob = (usize, &'static Location<'static>);

/// The part of a worker that knows the types of its jobs. The methods come in the order of a job's
/// life. Those that get the queue's state are called under its lock, and only move values.
pub(crate) trait Jobs: Send {
    /// Takes the job whose turn it is.
    fn take(self: Pin<&mut Self>, state: &mut QueueState) -> TakenJob;

    /// The span of the job that was taken, if jobs have their own.
    fn take_span(self: Pin<&mut Self>) -> Option<Span> {
        None
    }

    /// The job that was taken. Its first poll makes its future.
    fn work(self: Pin<&mut Self>) -> Pin<&mut dyn Work>;

    /// Whether the job's caller has given it up. If not, `cx` is woken when it does.
    fn is_withdrawn(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> bool {
        false
    }

    /// Drops what a job that was cut short may have left half changed.
    fn reset(self: Pin<&mut Self>) {}

    /// Makes `error` the job's result.
    fn fail(self: Pin<&mut Self>, error: Failure);

    fn hand_in(self: Pin<&mut Self>, _index: usize, _state: &mut QueueState) {}

    /// The job has ended, and the worker is free for another.
    fn make_room(self: Pin<&mut Self>) {}

    /// Does what is left to do about the job's result, once the lock is released.
    fn deliver(self: Pin<&mut Self>);
}

/// A worker's closure, and the input of the job that it has taken.
pub(crate) struct JobMaker<H, I> {
    pub(crate) handle: H,
    pub(crate) input: Option<I>,
}

impl<H: Fn(I) -> F, I, F> Maker for JobMaker<H, I> {
    type Future = F;

    fn make(&mut self) -> Option<F> {
        Some((self.handle)(self.input.take()?))
    }

    fn clear(&mut self) {
        self.input = None;
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) job_timeout: Option<Duration>,
    /// A failure is the job's own result, and not the group's.
    pub(crate) failures_are_results: bool,
    /// The jobs have callers of their own, as a pool's do. So each has its own span, and `deliver`
    /// may run user code, which must come before the next job is taken.
    pub(crate) jobs_have_callers: bool,
}

/// `number` is the worker's place in the queue, which is also its id in the group. `body` calls
/// [`Runner::with`].
pub(crate) fn spawn_worker(
    group: &Arc<Group>,
    queue: &Arc<Queue>,
    number: usize,
    rules: Rules,
    body: &dyn Fn(Runner) -> SendBody,
) {
    let runner = Runner {
        owner: Owner::Group(Arc::clone(group)),
        queue: Arc::clone(queue),
        number,
        rules,
        job: None,
        ending_job: None,
        has_started: false,
        has_yielded: false,
        has_woken_a_caller: false,
        piece: Piece::default(),
        limit: None,
        timer: Timer::new(),
    };
    group.spawn_worker(!rules.jobs_have_callers, body(runner));
}

pin_project! {
    struct Worker<J> {
        // `None` only while the worker is being made.
        runner: Option<Runner>,
        // That of the job in hand.
        span: Option<Span>,
        // `None` once the worker has ended.
        #[pin]
        jobs: Option<J>,
    }
}

/// The part of a worker that does not know the types of its jobs.
pub(crate) struct Runner {
    owner: Owner,
    queue: Arc<Queue>,
    number: usize,
    rules: Rules,
    job: Option<TakenJob>,
    /// A job that has been handed in, and ends with the groups that it dropped.
    ending_job: Option<usize>,
    has_started: bool,
    /// It has found that the time may be up, and has let the other workers have a last turn.
    has_yielded: bool,
    /// In this poll. See `let_the_caller_run`.
    has_woken_a_caller: bool,
    piece: Piece,
    limit: Option<TimeLimit>,
    timer: Timer,
}

impl<J> Default for Worker<J> {
    fn default() -> Self {
        Self {
            runner: None,
            span: None,
            jobs: None,
        }
    }
}

impl<J: Jobs> Work for Worker<J> {
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let mut this = self.project();
        let jobs = this
            .jobs
            .as_mut()
            .as_pin_mut()
            .expect("polled after its end");
        let runner = this.runner.as_mut().expect("it has been made");
        let outcome = ready!(runner.poll(jobs, this.span, cx));
        Poll::Ready(runner.end(outcome, this.jobs, this.span))
    }

    fn clear(self: Pin<&mut Self>) {
        let this = self.project();
        if let Some(runner) = this.runner {
            runner.stop(this.jobs, this.span);
        }
    }
}

impl<J: Jobs> TaskWork for Worker<J> {
    fn move_value(self: Pin<&mut Self>, _: TaskId, _: &mut Values) {}
}

/// An `Option` of some `Jobs`, so that stopping a worker is compiled once.
trait JobsOrNone {
    fn get(self: Pin<&mut Self>) -> Option<Pin<&mut dyn Jobs>>;

    fn clear(self: Pin<&mut Self>);
}

impl<J: Jobs> JobsOrNone for Option<J> {
    fn get(self: Pin<&mut Self>) -> Option<Pin<&mut dyn Jobs>> {
        Some(self.as_pin_mut()?)
    }

    fn clear(mut self: Pin<&mut Self>) {
        self.set(None);
    }
}

impl Runner {
    /// Makes the worker's task.
    pub(crate) fn with<J: Jobs + 'static>(self, jobs: impl FnOnce() -> J) -> SendBody {
        let mut body = TaskBody::<Worker<J>>::empty();
        let mut worker = body.as_mut().work().project();
        *worker.runner = Some(self);
        worker.jobs.set(Some(jobs()));
        body
    }

    fn end(
        &mut self,
        outcome: Outcome,
        jobs: Pin<&mut dyn JobsOrNone>,
        span: &mut Option<Span>,
    ) -> Outcome {
        outcome.after_cleanup(|| self.stop(jobs, span))
    }

    fn stop(&mut self, mut jobs: Pin<&mut dyn JobsOrNone>, span: &mut Option<Span>) {
        let span = span.take();
        let _entered = span.as_ref().map(Span::enter);
        // The job's future goes first, and the rest even if that panics.
        if let Some(in_hand) = self.job.take().and(jobs.as_mut().get()) {
            let stop = || {
                self.owner
                    .stop_with(&mut self.piece, || in_hand.work().clear())
            };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(stop)) {
                // The panic has skipped what `enter` does about the groups that were dropped.
                self.owner.enter(&mut self.piece, || ());
                catch_and_log(|| jobs.clear());
                resume_unwind(panic);
            }
        }
        jobs.clear();
    }

    fn group(&self) -> &Group {
        self.owner.group().expect("a worker's owner is its group")
    }

    fn ctx(&self) -> &Ctx {
        &self.group().ctx
    }

    fn poll(
        &mut self,
        mut jobs: Pin<&mut dyn Jobs>,
        span: &mut Option<Span>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome> {
        self.has_woken_a_caller = false;
        loop {
            if self.job.is_none() {
                ready!(self.poll_end_of_last_job(jobs.as_mut(), cx));
                if !ready!(self.poll_take(jobs.as_mut(), cx)) {
                    return Poll::Ready(Outcome::Value);
                }
                *span = jobs.as_mut().take_span();
            }
            let entered = span.as_ref().map(Span::enter);
            let outcome = ready!(self.poll_job(jobs.as_mut(), cx));
            // With the job still in hand, so that a late one is among those that missed the
            // deadline. This one look at the clock also serves the start of the next.
            let is_in_time = !self.ctx().may_be_too_late_to_start();
            if !is_in_time {
                self.ctx().expire_if_overdue();
            }
            let end = match outcome.map(|it| it.unless_echo(|| Stop::of(self.ctx()))) {
                Some(Outcome::Value) => CountedAs::Succeeded,
                Some(Outcome::Failure(error)) => {
                    self.fail(jobs.as_mut(), error);
                    CountedAs::Failed
                }
                Some(Outcome::Stopped | Outcome::Reported) => return Poll::Ready(Outcome::Stopped),
                None => CountedAs::Stopped,
            };
            // A worker that is about to yield leaves the next job to one that is not.
            let budget = coop::poll_proceed(cx).map(|budget| budget.made_progress());
            let wants_more = budget.is_ready() && is_in_time && end == CountedAs::Succeeded;
            self.hand_in(jobs.as_mut(), end, wants_more);
            if self.ending_job.is_none() {
                // First, so that whoever sees the result also finds room for another job.
                catch_and_log(|| jobs.as_mut().make_room());
            }
            catch_and_log(|| jobs.as_mut().deliver());
            drop(entered);
            if span.is_some() {
                *span = None;
            }
            ready!(budget);
        }
    }

    fn poll_end_of_last_job(&mut self, jobs: Pin<&mut dyn Jobs>, cx: &Context<'_>) -> Poll<()> {
        if let Some(index) = self.ending_job {
            ready!(self.group().poll_piece_end(index, cx));
            self.ending_job = None;
            catch_and_log(|| jobs.make_room());
            self.has_woken_a_caller = self.rules.jobs_have_callers;
            let mut state = self.queue.lock();
            (state.ending, state.has_new_results) = (state.ending - 1, true);
        }
        Poll::Ready(())
    }

    /// Waits for a job. Gives `false` if there will be none.
    fn poll_take(&mut self, jobs: Pin<&mut dyn Jobs>, cx: &mut Context<'_>) -> Poll<bool> {
        if self.ctx().may_be_too_late_to_start() && !mem::replace(&mut self.has_yielded, true) {
            // The other workers' jobs may be ready, and get their last turn first.
            _ = pin!(tokio::task::yield_now()).poll(cx);
            return Poll::Pending;
        }
        let is_too_late =
            mem::take(&mut self.has_yielded) && self.ctx().expire_if_too_late_to_start();
        // An abort only takes effect at a yield, which always-ready jobs never come to.
        if is_too_late || self.group().is_cancelled() {
            return Poll::Ready(false);
        }
        let mut waker = None;
        loop {
            let mut state = self.queue.lock();
            if state.workers[self.number].waker.is_some() {
                // A stale timer woke it, and it still counts as idle.
                return Poll::Pending;
            }
            if let Some(driver) = state.driver_to_wake() {
                drop(state);
                wake_each([driver]);
                self.has_woken_a_caller = true;
            } else if state.queued() > 0 || state.is_closed {
                if self.has_woken_a_caller && shim::current_thread_runtime().is_none() {
                    drop(state);
                    return let_the_caller_run(cx);
                }
                self.job = take(state, self.number, Some(jobs));
                return Poll::Ready(self.job.is_some());
            } else if waker.is_some() {
                state.workers[self.number].waker = waker;
                state.idle.push(self.number);
                return Poll::Pending;
            } else {
                drop(state);
                waker = Some(cx.waker().clone());
            }
        }
    }

    /// Gives `None` for a job that its caller has given up.
    fn poll_job(
        &mut self,
        mut jobs: Pin<&mut dyn Jobs>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Outcome>> {
        let was_polled = mem::replace(&mut self.has_started, true);
        if let (false, Some((index, _))) = (was_polled, self.job) {
            self.limit = self.rules.job_timeout.and_then(TimeLimit::start);
            self.piece.id = PieceId::new(PieceRole::Job, index);
            self.piece.deadline = self.limit.map(|it| it.deadline);
        }
        if self.rules.jobs_have_callers && jobs.as_mut().is_withdrawn(cx) {
            return Poll::Ready(self.drop_job(jobs, was_polled));
        }
        let (piece, timer) = (&mut self.piece, &mut self.timer);
        (self
            .owner
            .poll_timed(piece, jobs.work(), self.limit, timer, cx))
        .map(Some)
    }

    /// Gives an outcome only if a destructor panics.
    #[cold]
    fn drop_job(&mut self, mut jobs: Pin<&mut dyn Jobs>, was_polled: bool) -> Option<Outcome> {
        let mut outcome = self.owner.stop(&mut self.piece, jobs.as_mut().work());
        if was_polled {
            let reset = || outcome.after_cleanup(|| jobs.reset());
            outcome = self.owner.dropping(self.piece.id, reset);
        }
        matches!(outcome, Outcome::Failure(_)).then_some(outcome)
    }

    /// Applies the group's policy.
    #[cold]
    fn fail(&mut self, mut jobs: Pin<&mut dyn Jobs>, mut error: Failure) {
        if error.kind() != ErrorKind::Failed {
            let reset = || catch(|| jobs.as_mut().reset());
            if let Err(panic) = self.owner.dropping(self.piece.id, reset) {
                error = error.followed_by([Error::panicked(panic)]);
            }
        }
        let (index, location) = self.job.expect("a job is in hand until it is handed in");
        let error = error.in_task(TaskInfo::new(index, None, location));
        let group = self.group();
        match group.settings.apply_policy(error, group.existing_node()) {
            Some(error) if self.rules.failures_are_results => jobs.fail(error),
            Some(error) => group.keep(error),
            None => {}
        }
    }

    fn hand_in(&mut self, mut jobs: Pin<&mut dyn Jobs>, end: CountedAs, wants_more: bool) {
        let (index, _) = self.job.expect("a job is in hand until it is handed in");
        self.ending_job = self.group().defer_end(index).then_some(index);
        let wants_more = wants_more && self.ending_job.is_none() && !self.group().is_cancelled();
        let mut state = self.queue.lock();
        state.ending += usize::from(self.ending_job.is_some());
        match end {
            CountedAs::Succeeded => state.succeeded += 1,
            CountedAs::Failed => state.failed += 1,
            CountedAs::Stopped => state.withdrawn += 1,
        }
        state.has_new_results = true;
        jobs.as_mut().hand_in(index, &mut state);
        self.has_started = false;
        let driver = state.driver_to_wake();
        self.has_woken_a_caller = driver.is_some() || self.rules.jobs_have_callers;
        let wants_more = wants_more && !self.has_woken_a_caller;
        self.job = take(state, self.number, wants_more.then_some(jobs));
        wake_each(driver);
    }
}

/// tokio puts a task that has been woken in this thread's LIFO slot, which no other thread can take
/// it from. So a worker that has woken its caller goes to the back of the queue, where one can.
fn let_the_caller_run<T>(cx: &Context<'_>) -> Poll<T> {
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Moves the next job, if there is one and it is wanted, into the worker's hand.
#[inline(always)]
fn take(
    mut state: MutexGuard<'_, QueueState>,
    worker: usize,
    jobs: Option<Pin<&mut dyn Jobs>>,
) -> Option<TakenJob> {
    let job = (jobs.filter(|_| state.queued() > 0)).map(|jobs| jobs.take(&mut state));
    state.taken += usize::from(job.is_some());
    state.workers[worker].in_hand = job;
    let _released = state.release_if_drained();
    drop(state);
    job
}
