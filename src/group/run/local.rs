//! Tasks that are not `Send`. One cannot wait in the group's queue, which any thread may serve. So
//! it is spawned at once, and what the group queues is the signal for it to begin.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tokio::sync::oneshot;

use super::task::Task;
use crate::group::state::{Kind, Launch, Launched, Shared, Spec};
use crate::shim::{self, Handle};
use crate::task::TaskId;

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    #[track_caller]
    pub(crate) fn spawn_local<F>(self: &Arc<Self>, spec: Spec, future: F) -> Option<TaskId>
    where
        F: Future<Output = Result<T, E>> + 'static,
    {
        let extras = self.first_span.extras(self.settings.task_timeout);
        let (begin, turn) = oneshot::channel();
        let mut made = None;
        let id = self.admit(spec, Kind::Plain, |member| {
            made = Some((member.key, Task::new(member, Kind::Plain, extras, future)));
            Begin(begin)
        })?;
        let (key, task) = made.expect("`admit` assembles every task");
        let turn = Some(turn);
        let handle = shim::spawn_local(AwaitingTurn { turn, task });
        self.attach(key, id, Launched::Task(handle));
        Some(id)
    }
}

struct Begin(oneshot::Sender<()>);

impl Launch for Begin {
    /// A `LocalSet` takes tasks before any runtime drives it.
    const NEEDS_RUNTIME: bool = false;

    fn launch(self, _: Option<&Handle>) -> Launched {
        _ = self.0.send(());
        Launched::Nothing
    }
}

pin_project! {
    /// Not an `async` block, which would hold the task twice.
    struct AwaitingTurn<F> {
        turn: Option<oneshot::Receiver<()>>,
        #[pin]
        task: F,
    }
}

impl<F: Future<Output = ()>> Future for AwaitingTurn<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        if let Some(turn) = this.turn {
            if ready!(Pin::new(turn).poll(cx)).is_err() {
                // tokio now drops the task, which ends it as stopped.
                return Poll::Ready(());
            }
            *this.turn = None;
        }
        this.task.poll(cx)
    }
}
