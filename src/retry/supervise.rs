//! Restarting a long-lived task.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::running::RunningAttempt;
use super::{Attempts, Retry};
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx, Waiter};
use crate::engine::{GiveUpTimer, Owner, WhoWaits};
use crate::error::{Error, Stop};
use crate::report::OwnerKind;
use crate::work::{BorrowedSlot, Outcome, TimeLimit};

impl Retry {
    /// Keeps a long-lived task running. If it fails or panics, it is restarted after the policy's
    /// backoff, until it returns `Ok` or has failed [`attempts`](Self::attempts) times in a row.
    ///
    /// A run that lasts longer than [`healthy_after`](Self::healthy_after) counts as healthy. If
    /// it then fails, the count of failures starts again at one, and the shortest backoff follows.
    /// A run that reaches the [`attempt_timeout`](Self::attempt_timeout) is never healthy. Each
    /// restart is logged as a `WARN` event.
    ///
    /// Each run gets a child of `ctx`, which is also its [`Ctx::current`], and which is cancelled
    /// when the run ends. If `ctx` or the policy's [`parent`](Self::parent) is cancelled, the running
    /// task is not dropped, so that it can finish gracefully, and it is not restarted. Call this in
    /// a [graceful task](crate::TaskGroup::spawn_graceful), whose grace limits how long that takes.
    ///
    /// A restart also waits for the tasks of any group that the last run dropped, so two runs never
    /// overlap.
    ///
    /// The policy's [`timeout`](Self::timeout) and [`attempt_timeout`](Self::attempt_timeout) do
    /// drop the task, as they do in [`run`](Self::run).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{BoxError, Ctx, Retry, TaskGroup};
    ///
    /// async fn consume(ctx: Ctx) -> Result<(), BoxError> {
    ///     // Connect, and handle messages until the context is cancelled.
    ///     ctx.cancelled().await;
    ///     Ok(())
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let group: TaskGroup = TaskGroup::new();
    /// group.spawn_graceful(Duration::from_secs(5), async |ctx| {
    ///     Ok(Retry::new().attempts(10).supervise(ctx, consume).await?)
    /// });
    /// group.shutdown(Duration::from_secs(10)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// After too many failures in a row, it returns the last one. It also returns a failure that
    /// comes after the cancellation.
    ///
    /// The error is [`Cancelled`](crate::ErrorKind::Cancelled) if the task passes the cancellation
    /// on, or if that comes while no task is running. It then holds no earlier failure, since those
    /// have been logged, so a shutdown during a backoff is still a clean one.
    ///
    /// A deadline gives [`TimedOut`](crate::ErrorKind::TimedOut) in the same way. If the next
    /// backoff would reach the deadline, that error comes at once, with the last failure under
    /// [`others`](Error::others).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the running task, so it is cancel safe if the task is.
    #[track_caller]
    #[doc(alias = "restart")]
    pub fn supervise<T, E, F, A>(
        &self,
        ctx: Ctx,
        mut task: A,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A>
    where
        A: FnMut(Ctx) -> F,
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let location = Location::caller();
        let mut policy = self.clone();
        let ctx = match policy.parent.take() {
            Some(parent) => ctx.merge(&parent),
            None => ctx,
        };
        async move {
            let healthy_after = policy.healthy_after.unwrap_or(policy.max_delay);
            let attempt_timeout = policy.attempt_timeout;
            let own_limit = TimeLimit::start(policy.timeout);
            // The backoffs keep to the deadline of `ctx`. Its cancellation is watched here.
            policy.timeout = policy.timeout.min(ctx.remaining().unwrap_or(Duration::MAX));
            let name = policy.name.as_ref();
            let mut owner = Owner::call(OwnerKind::Supervisor, name, location, Some(ctx.clone()));
            let mut attempts = Attempts::new(policy, location);
            let mut cancellation = Waiter::new(&ctx);
            loop {
                if let Some(cause) = ctx.cause() {
                    return Err(attempts.stopped(cause));
                }
                let began = Instant::now();
                let attempt_limit = TimeLimit::start(attempt_timeout);
                let limits = attempt_limit.into_iter().chain(own_limit);
                let limit = limits.min_by_key(|limit| limit.deadline);
                let error = match run_once(&mut task, &mut owner, &ctx, limit, &mut attempts).await
                {
                    Some(Ok(value)) => return Ok(value),
                    Some(Err(error)) => error,
                    // The next turn returns the cause.
                    None => continue,
                };
                let ended = Instant::now();
                // By the clock, since a task may see its deadline and return an error of its own.
                let has_reached = |limit: TimeLimit| limit.deadline <= ended;
                if ended - began > healthy_after && !attempt_limit.is_some_and(has_reached) {
                    attempts.reset();
                }
                if ctx.is_cancelled() || own_limit.is_some_and(has_reached) {
                    return Err(attempts.count(error));
                }
                // Polled first, so that it logs the failure even if the cancellation has come.
                let mut pause = pin!(async {
                    attempts
                        .wait_after(error, None)
                        .await?
                        .drop_and_log_panics();
                    wait_for_dropped_groups(&mut owner, own_limit, &mut attempts).await
                });
                poll_fn(|cx| match pause.as_mut().poll(cx) {
                    Poll::Pending => cancellation.poll(cx).map(|_| Ok(())),
                    waited => waited,
                })
                .await?;
            }
        }
    }
}

/// Fails if `limit` comes first.
async fn wait_for_dropped_groups<E>(
    owner: &mut Owner,
    limit: Option<TimeLimit>,
    attempts: &mut Attempts,
) -> Result<(), Error<E>> {
    let mut give_up = GiveUpTimer::default();
    let has_ended = poll_fn(|cx| {
        let ended = |cx: &mut Context<'_>| owner.poll_dropped_groups(&mut give_up, cx);
        let polled = ready!(TimeLimit::poll_within(
            limit,
            &mut attempts.timer,
            cx,
            ended
        ));
        // The clock decides, since the timer may be late.
        Poll::Ready(polled.is_some() && !limit.is_some_and(TimeLimit::has_run_out))
    });
    match has_ended.await {
        true => Ok(()),
        false => Err(attempts.stopped(Cancelled::DEADLINE)),
    }
}

/// Runs the task to its end or to `limit`. Gives `None` if it passed on the cause of `parent`.
async fn run_once<T, E: Debug + 'static, F: Future<Output = Result<T, E>>>(
    task: &mut impl FnMut(Ctx) -> F,
    owner: &mut Owner,
    parent: &Ctx,
    limit: Option<TimeLimit>,
    attempts: &mut Attempts,
) -> Option<Result<T, Error<E>>> {
    let ctx = match limit {
        Some(limit) => parent.with_deadline(limit.deadline),
        None => parent.child(),
    };
    let (current, _cancel_at_the_end) = (ctx.clone(), ctx.clone().drop_guard());
    // Called at the first poll, so that a panic in the closure is caught too.
    let future = pin!(Some(async { task(ctx).await }));
    let mut run = RunningAttempt::new(owner, attempts.failures(), future);
    (run.piece.ctx, run.piece.deadline) = (Some(current), limit.map(|limit| limit.deadline));
    poll_fn(|cx| {
        let RunningAttempt {
            owner,
            piece,
            future,
            ..
        } = &mut run;
        let (polled, value) = owner.polling(WhoWaits::Both, |owner| {
            BorrowedSlot::lend(future.as_mut(), |work| {
                owner.poll_timed(piece, work, limit, &mut attempts.timer, cx)
            })
        });
        polled.map(|outcome| match outcome.unless_echo(|| Stop::of(parent)) {
            Outcome::Failure(error) => Some(Err(error)),
            _ => value.map(Ok),
        })
    })
    .await
}
