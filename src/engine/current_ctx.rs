//! The context of the code that is running on this thread.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::running::{ctx_of_running_piece, with_ctx};
use crate::ctx::Ctx;

impl Ctx {
    /// Returns the context of the work that is running, such as a task, a map's item, a retry's
    /// attempt or a request, or else that of the enclosing [`scope`](Self::scope). Anywhere else,
    /// such as inside `tokio::spawn`, it returns a new context with no parent.
    ///
    /// A task's context is a child of its group's, so cancelling it stops no other task. It has the
    /// group's deadline, or the end of the task's own timeout if that is earlier.
    ///
    /// A group that you make inside a task does not inherit this context by itself. To pass the
    /// deadline on, give the context to [`Builder::parent`](crate::Builder::parent).
    ///
    /// If a blocking task drives a current-thread runtime of its own, the tasks that `tokio::spawn`
    /// starts there run inside the blocking task, and so they see its context.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{Ctx, TaskGroup};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let group: TaskGroup<_> = TaskGroup::builder().timeout(Duration::from_secs(5)).build();
    /// group.spawn(async { Ok(Ctx::current().remaining()) });
    /// assert_eq!(group.wait().await.unwrap(), [Some(Duration::from_secs(5))]);
    /// # }
    /// ```
    pub fn current() -> Self {
        ctx_of_running_piece().unwrap_or_default()
    }

    /// Runs `future` with this as its [current](Self::current) context.
    ///
    /// A cancellation does not stop `future`. For that, use [`run`](Self::run) as well.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::Ctx;
    ///
    /// # #[tokio::main] async fn main() {
    /// let request = Ctx::new().with_timeout(Duration::from_secs(5));
    /// let seen = request.clone().scope(async { Ctx::current().deadline() }).await;
    /// assert_eq!(seen, request.deadline());
    /// # }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// This is as cancel safe as `future` is.
    pub fn scope<F: IntoFuture>(self, future: F) -> impl Future<Output = F::Output> {
        InScope {
            future: future.into_future(),
            ctx: Some(self),
        }
    }
}

pin_project_lite::pin_project! {
    struct InScope<F> {
        #[pin]
        future: F,
        ctx: Option<Ctx>,
    }
}

impl<F: Future> Future for InScope<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        with_ctx(this.ctx, || this.future.poll(cx))
    }
}
