//! One test, from its first poll to the search for leaks. Each `Err` is the message for its panic.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::task::AtomicWaker;
use tokio::runtime::Handle;

use super::Harness;
use super::time_limit::{RealLimit, SteppedLimit};
use crate::base::catch_and_log;
use crate::base::test_reports::Inbox;
use crate::engine::{Census, FailureSink, Group, OwnedGroup, Owner, Piece, TreeNode, WhoWaits};
use crate::group::{Builder, Spawner};
use crate::report::{OwnerKind, Snapshot};
use crate::work::Failure;

/// How long tasks get to end by themselves, once the test and its background have.
const TIME_TO_END: Duration = Duration::from_secs(1);

/// A task whose own timer is due at the end of that time still gets its turn.
const TICK: Duration = Duration::from_millis(1);

pub(super) struct RunningTest {
    settings: Harness,
    location: &'static Location<'static>,
    limit: SteppedLimit,
    inbox: Arc<Inbox>,
    runtime: Handle,
    /// The fewest that have been alive, since tasks from before the test may end during it.
    older_tasks: usize,
    background: OwnedGroup,
    owner: Owner,
    node: Arc<TreeNode>,
}

impl RunningTest {
    pub(super) fn start(settings: Harness, location: &'static Location<'static>) -> Self {
        let runtime = Handle::current();
        let inbox = Inbox::open(&runtime, !settings.allows_panics);
        let mut owner = Owner::call(OwnerKind::Test, None, location, None);
        let node = Arc::clone(owner.node().expect("a call has a node"));
        let background = Builder::default().name("background");
        let background =
            background.build_under(Some(Arc::clone(&node)), OwnerKind::Group, location);
        let sink = BackgroundFailures(Arc::clone(&inbox), Arc::downgrade(&background));
        background.sink.get_or_init(|| Arc::new(sink));
        Self {
            limit: SteppedLimit::start(settings.timeout),
            older_tasks: runtime.metrics().num_alive_tasks(),
            settings,
            location,
            inbox,
            runtime,
            background,
            owner,
            node,
        }
    }

    pub(super) fn background(&self) -> Spawner {
        Spawner::new(&self.background)
    }

    /// Stops the background, and looks for leaks.
    pub(super) async fn end(mut self) -> Result<(), String> {
        self.background.ctx.cancel_with("the test has ended");
        poll_fn(|cx| {
            let stopped = self.background.poll_end(cx).map(drop);
            self.judge(
                stopped,
                "the test has ended, but its background did not stop",
                cx,
            )
        })
        .await?;
        if !self.has_work_left() {
            return poll_fn(|cx| Poll::Ready(self.check_reports(cx))).await;
        }
        let mut limit = SteppedLimit::start(TIME_TO_END + TICK);
        let mut real_limit = RealLimit::start(TIME_TO_END);
        poll_fn(|cx| {
            // First, since a task reports its panic before it ends.
            let has_work_left = self.has_work_left();
            self.check_reports(cx)?;
            if has_work_left && limit.poll(cx).is_pending() && !real_limit.is_over(cx) {
                return Poll::Pending;
            }
            Poll::Ready(match has_work_left && !self.settings.allows_leaks {
                true => Err(self.with_tree("tasks were still alive 1 s after the test had ended")),
                false => Ok(()),
            })
        })
        .await
    }

    fn check_reports(&self, cx: &Context<'_>) -> Result<(), String> {
        let report = self.inbox.first_report(cx.waker());
        report.map_or(Ok(()), |report| {
            Err(format!("{report}\nin the test at {}", self.location))
        })
    }

    /// A report comes before a value, and a value before the timeout.
    fn judge<T>(
        &mut self,
        polled: Poll<T>,
        if_late: &str,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, String>> {
        self.check_reports(cx)?;
        if polled.is_ready() || self.limit.poll(cx).is_pending() {
            return polled.map(Ok);
        }
        let trouble = format!("{if_late} within {:?}", self.settings.timeout);
        Poll::Ready(Err(self.with_tree(&trouble)))
    }

    fn new_tokio_tasks(&self) -> usize {
        let alive = self.runtime.metrics().num_alive_tasks();
        alive.saturating_sub(self.older_tasks)
    }

    /// Even if leaks are allowed, the groups that the test has dropped get time to report a failure.
    fn has_work_left(&self) -> bool {
        match self.settings.allows_leaks {
            true => self
                .owner
                .dropped_groups()
                .is_some_and(|it| !it.have_ended()),
            false => Census::below(&self.node).unfinished > 0 || self.new_tokio_tasks() > 0,
        }
    }

    fn with_tree(&self, trouble: &str) -> String {
        let tree = Snapshot::of_program(&self.node);
        let in_tree = Census::below(&self.node).tokio_tasks;
        match self.new_tokio_tasks().saturating_sub(in_tree) {
            0 => format!("{trouble}:\n{tree}"),
            1 => format!("{trouble}:\n{tree}\nand 1 task from `tokio::spawn`, which no tree shows"),
            more => format!(
                "{trouble}:\n{tree}\nand {more} tasks from `tokio::spawn`, which no tree shows"
            ),
        }
    }
}

struct BackgroundFailures(Arc<Inbox>, Weak<Group>);

impl FailureSink for BackgroundFailures {
    fn task_failed(&self, error: Failure) {
        let error = (self.1.upgrade().into_iter()).fold(error, |error, group| group.locate(error));
        catch_and_log(|| {
            self.0
                .report(error.text_for_test("a background task failed"))
        });
        error.drop_and_log_panics();
    }

    /// The background has no deadline.
    fn deadline_missed(&self, _: Failure) {}
}

/// The user's future, which is polled and dropped as the test's own work.
pub(super) struct Body<'a, F> {
    test: &'a mut RunningTest,
    piece: Piece,
    future: Pin<&'a mut Option<F>>,
    waker: Arc<BodyWaker>,
}

/// The harness has wake-ups of its own. Passing those on would hide a wake-up that the test lost.
struct BodyWaker {
    /// The Release in `wake` pairs with the Acquire in `poll`.
    is_woken: AtomicBool,
    harness: AtomicWaker,
}

impl Wake for BodyWaker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.harness.wake();
    }
}

impl<'a, F: Future> Body<'a, F> {
    pub(super) fn new(test: &'a mut RunningTest, future: Pin<&'a mut Option<F>>) -> Self {
        let waker = Arc::new(BodyWaker {
            is_woken: AtomicBool::new(true),
            harness: AtomicWaker::new(),
        });
        let piece = Piece::default();
        Self {
            test,
            piece,
            future,
            waker,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<F::Output, String>> {
        // Or the test could fail first, on a mere consequence of what was reported.
        self.test.check_reports(cx)?;
        self.waker.harness.register(cx.waker());
        let alive = self.test.runtime.metrics().num_alive_tasks();
        self.test.older_tasks = self.test.older_tasks.min(alive);
        let mut polled = Poll::Pending;
        if self.waker.is_woken.swap(false, Ordering::Acquire) {
            let waker = Waker::from(Arc::clone(&self.waker));
            let future = self
                .future
                .as_mut()
                .as_pin_mut()
                .expect("it is dropped last");
            let poll = || future.poll(&mut Context::from_waker(&waker));
            polled =
                (self.test.owner).polling(WhoWaits::TheCall, |it| it.enter(&mut self.piece, poll));
            self.test.inbox.keep_hook_set();
        }
        self.test.judge(polled, "the test did not end", cx)
    }
}

impl<F> Drop for Body<'_, F> {
    fn drop(&mut self) {
        let drop_future = || catch_and_log(|| self.future.set(None));
        self.test.owner.stop_with(&mut self.piece, drop_future);
    }
}
