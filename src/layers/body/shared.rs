//! Cutting a body in time, even if the server has stopped polling it.
//!
//! The body lies in a slot. The server takes it out to poll it. Our waker, which the timer and the
//! group wake, takes it out to learn its cutoff, and spawns a task to cut it once that has come.
//!
//! Invariants:
//! 1. No user code runs under the lock. Whoever finds the slot `Taken` leaves a flag for the holder.
//! 2. Our waker may run inside tokio's time driver or under a user's lock, so it neither polls nor
//!    drops the body.
//! 3. The group holds our waker, which holds us. Ending or abandoning the body breaks that ring.
//! 4. The work that drops the server's end waits for the body, and for the groups that the body has
//!    dropped, even if a task of ours does the dropping. It does so through `dropped`.

use std::mem;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use http_body::{Frame, SizeHint};

use super::running::{LastFrames, Next, RunningBody};
use super::{FrameResult, Hints};
use crate::base::ConsoleName;
use crate::base::shim::{AtomicWaker, Handle, Instant, Mutex};
use crate::engine::{DroppedGroups, KeepOpen};
use crate::layers::refusal::Refusal;
use crate::time::{Callback, CallbackTimer};

pub(super) struct SharedBody {
    state: Mutex<BodyState>,
    server: AtomicWaker,
    runtime: Handle,
    /// Stands for our tasks. Most bodies end without one.
    dropped: OnceLock<DroppedGroups>,
}

struct BodyState {
    slot: BodySlot,
    /// The cutoff may have changed or come.
    look_again: bool,
    /// Set if the server dropped its end while the slot was `Taken`. It goes when we do, which is
    /// once the holder has dropped the body.
    abandoned: Option<KeepOpen>,
}

enum BodySlot {
    Idle(Watched),
    Taken,
    Ended(LastFrames),
}

struct Watched {
    body: Box<RunningBody>,
    timer: Option<(Instant, CallbackTimer)>,
}

impl BodyState {
    fn take(&mut self) -> Option<Watched> {
        match mem::replace(&mut self.slot, BodySlot::Taken) {
            BodySlot::Idle(watched) => Some(watched),
            other => {
                self.slot = other;
                None
            }
        }
    }
}

impl SharedBody {
    /// A body whose time is up already ends here, while the head can still be replaced.
    pub(super) fn start(body: Box<RunningBody>) -> Result<Arc<Self>, Refusal> {
        let shared = Arc::new(Self {
            state: Mutex::new(BodyState {
                slot: BodySlot::Taken,
                look_again: false,
                abandoned: None,
            }),
            server: AtomicWaker::new(),
            runtime: Handle::current(),
            dropped: OnceLock::new(),
        });
        let mut watched = Watched { body, timer: None };
        let Some(refusal) = shared.watch(&mut watched) else {
            shared.put_back(watched);
            return Ok(shared);
        };
        let frames = watched.body.cut(refusal);
        if frames.end_with_a_cut() {
            return Err(refusal);
        }
        shared.state.lock().slot = BodySlot::Ended(frames);
        Ok(shared)
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.runtime
    }

    pub(super) fn poll_frame(
        self: &Arc<Self>,
        hints: &mut Hints,
        cx: &mut Context<'_>,
    ) -> Poll<Option<FrameResult>> {
        let take = || self.state.lock().take();
        // Only someone else who holds the body wakes the server, so a last poll needs no waker.
        let taken = take().or_else(|| {
            self.server.register(cx.waker());
            take()
        });
        let Some(Watched { body, timer }) = taken else {
            return self.poll_last_frames(hints);
        };
        match body.next(cx) {
            Next::Running(body, data) => {
                self.server.register(cx.waker());
                self.put_back(Watched { body, timer });
                data.map(|(data, size)| {
                    hints.size = size;
                    Some(Ok(Frame::data(data)))
                })
            }
            Next::Ended(frames) => {
                self.state.lock().slot = BodySlot::Ended(frames);
                self.poll_last_frames(hints)
            }
        }
    }

    /// If the body has not ended, someone else had taken it, and wakes the server afterwards.
    fn poll_last_frames(&self, hints: &mut Hints) -> Poll<Option<FrameResult>> {
        let BodySlot::Ended(frames) = &mut self.state.lock().slot else {
            return Poll::Pending;
        };
        let frame = frames.pop();
        if let Some(Ok(frame)) = &frame {
            let sent = frame.data_ref().map_or(0, |data| data.len() as u64);
            hints.size = less(&hints.size, sent);
        }
        // An error must not pass for the end.
        hints.is_end = frames.is_empty() && !matches!(frame, Some(Err(_)));
        Poll::Ready(frame)
    }

    /// The server has dropped its end.
    pub(super) fn abandon(&self) {
        let mut state = self.state.lock();
        let slot = mem::replace(&mut state.slot, BodySlot::Taken);
        if matches!(slot, BodySlot::Taken) {
            state.abandoned = Some(self.dropped().keep_open());
        }
        drop(state);
        drop(slot);
        self.dropped.get().inspect(|it| it.share()); // Invariant 4.
    }

    fn dropped(&self) -> &DroppedGroups {
        self.dropped.get_or_init(|| DroppedGroups::new(None, None))
    }

    /// Runs `code`, which drops the body in a task of ours.
    fn dropping<R>(&self, code: impl FnOnce() -> R) -> R {
        self.dropped().dropping(code)
    }

    /// Acts on the flags, and fills the slot again.
    fn put_back(self: &Arc<Self>, mut watched: Watched) {
        let mut is_overdue = false;
        let mut state = self.state.lock();
        while mem::take(&mut state.look_again) {
            drop(state);
            // A group can be cancelled from any thread, and the grace runs on the request's clock.
            let entered = self.runtime.enter();
            is_overdue = self.watch(&mut watched).is_some();
            drop(entered);
            state = self.state.lock();
        }
        if state.abandoned.is_some() {
            drop(state);
            let shared = Arc::clone(self);
            // Invariant 2.
            spawn(
                &self.runtime,
                async move { shared.dropping(|| drop(watched)) },
            );
            return;
        }
        state.slot = BodySlot::Idle(watched);
        drop(state);
        if is_overdue {
            let shared = Arc::clone(self);
            spawn(&self.runtime, async move { shared.cut() });
        }
    }

    /// Says why the body must be cut now, or else sees to it that we are woken by then.
    fn watch(self: &Arc<Self>, watched: &mut Watched) -> Option<Refusal> {
        let waker = Waker::from(Arc::clone(self));
        let cutoff = watched.body.poll_cutoff(&Context::from_waker(&waker))?;
        if cutoff.has_come() {
            return Some(cutoff.refusal);
        }
        let at = cutoff.limit.deadline;
        if watched.timer.as_ref().is_none_or(|(set, _)| *set != at) {
            watched.timer = Some((at, CallbackTimer::start(at, Arc::<Self>::downgrade(self))));
        }
        None
    }

    /// If the body has been taken, its holder finds it overdue too.
    fn cut(&self) {
        let taken = self.state.lock().take();
        if let Some(Watched { body, .. }) = taken {
            let refusal = body.overdue().expect("a cutoff never moves later");
            let frames = self.dropping(|| body.cut(refusal));
            self.state.lock().slot = BodySlot::Ended(frames);
            self.server.wake();
        }
    }
}

impl Wake for SharedBody {
    fn wake(self: Arc<Self>) {
        // A thread that is ending cannot enter a runtime.
        if Handle::try_current().is_err_and(|why| why.is_thread_local_destroyed()) {
            spawn(&self.runtime.clone(), async move { self.wake() });
            return;
        }
        let mut state = self.state.lock();
        state.look_again = true;
        let taken = state.take();
        drop(state);
        if let Some(watched) = taken {
            self.put_back(watched);
            self.server.wake();
        }
    }
}

impl Callback for SharedBody {
    fn time_is_up(self: Arc<Self>) {
        self.wake();
    }

    /// The server goes with the runtime, and drops the body.
    fn runtime_shut_down(self: Arc<Self>) {}
}

fn less(hint: &SizeHint, bytes: u64) -> SizeHint {
    let mut rest = SizeHint::new();
    rest.set_lower(hint.lower().saturating_sub(bytes));
    if let Some(upper) = hint.upper() {
        rest.set_upper(upper.saturating_sub(bytes));
    }
    rest
}

fn spawn(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
    ConsoleName::of("taskgroup ends a response body").spawn(Some(runtime), task);
}
