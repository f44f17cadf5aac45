//! Following a `CancellationToken`'s cancellation, with no task.
//!
//! Watching a token takes several allocations and turns at its lock. A service passes the same
//! token for every request, so the contexts that one thread makes from it share one watcher.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::{Context, Wake, Waker};

use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::handle::Ctx;
use super::node::CtxNode;
use crate::base::shim::per_thread;

/// What a token's cancellation is passed on to.
pub(super) trait Follower: Send + Sync {
    /// Sets the cause, and runs no other code.
    fn set_cancelled(&self);

    fn propagate_cancelled(self: Arc<Self>);
}

pub(super) struct Bridge(Arc<TokenWaker>);

struct TokenWaker {
    token: CancellationToken,
    /// A user's token, of which `token` is a child. A token wakes its children's waiters before
    /// its own, so our groups are cancelled before their tasks can react to it.
    foreign: Option<CancellationToken>,
    follower: Weak<dyn Follower>,
    /// Relaxed: a waker that misses this only repeats the propagation.
    skips_follower: AtomicBool,
    /// Leaves this waker with the token, until the bridge takes it away.
    watch: Mutex<Option<Pin<Box<WaitForCancellationFutureOwned>>>>,
}

impl Bridge {
    /// The follower gets its cause, and no more, if the token has been cancelled already.
    pub(super) fn new(foreign: Option<&CancellationToken>, follower: Weak<dyn Follower>) -> Self {
        let token = foreign.map_or_else(CancellationToken::new, CancellationToken::child_token);
        let waker = Arc::new(TokenWaker {
            watch: Mutex::new(Some(Box::pin(token.clone().cancelled_owned()))),
            token,
            foreign: foreign.cloned(),
            follower,
            skips_follower: AtomicBool::new(false),
        });
        if let Some(follower) = waker.follower_if_cancelled() {
            follower.set_cancelled();
        }
        Self(waker)
    }

    pub(super) fn token(&self) -> &CancellationToken {
        &self.0.token
    }

    #[inline]
    pub(super) fn foreign_token(&self) -> Option<&CancellationToken> {
        self.0.foreign.as_ref()
    }

    /// Cancels the token without telling the follower, which knows.
    pub(super) fn cancel(&self) {
        self.0.skips_follower.store(true, Ordering::Relaxed);
        self.0.token.cancel();
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        let watch = self.0.watch.lock().map(|mut watch| watch.take());
        drop(watch);
    }
}

impl TokenWaker {
    /// Asks the token, since a wake-up proves nothing, and otherwise waits for it again.
    fn follower_if_cancelled(self: &Arc<Self>) -> Option<Arc<dyn Follower>> {
        let waker = Waker::from(Arc::clone(self));
        let mut watch = self.watch.lock().unwrap_or_else(PoisonError::into_inner);
        let polled = watch
            .as_mut()?
            .as_mut()
            .poll(&mut Context::from_waker(&waker));
        drop(watch);
        polled.is_ready().then(|| self.follower.upgrade())?
    }
}

per_thread! {
    /// Followers whose tokens were cancelled while this thread was passing on another token's
    /// cancellation. Queueing them keeps a long chain of tokens and contexts off the stack.
    static BACKLOG: RefCell<Option<Vec<Arc<dyn Follower>>>> = const { RefCell::new(None) };
}

impl Wake for TokenWaker {
    fn wake(self: Arc<Self>) {
        if self.skips_follower.load(Ordering::Relaxed) {
            return;
        }
        let Some(follower) = self.follower_if_cancelled() else {
            return;
        };
        follower.set_cancelled();
        let queued = BACKLOG.try_with(|backlog| match &mut *backlog.borrow_mut() {
            Some(backlog) => {
                backlog.push(Arc::clone(&follower));
                true
            }
            idle => {
                *idle = Some(Vec::new());
                false
            }
        });
        if queued.unwrap_or(false) {
            return;
        }
        let _closing = CloseBacklog;
        let mut next = Some(follower);
        while let Some(follower) = next {
            follower.propagate_cancelled();
            next = BACKLOG
                .try_with(|backlog| backlog.borrow_mut().as_mut()?.pop())
                .unwrap_or(None);
        }
    }
}

/// Closes the backlog, even if a waker panics.
struct CloseBacklog;

impl Drop for CloseBacklog {
    fn drop(&mut self) {
        let _unfinished = BACKLOG.try_with(RefCell::take);
    }
}

per_thread! {
    static LATEST: RefCell<Weak<CtxNode>> = const { RefCell::new(Weak::new()) };
}

/// The context is cancelled with the token, and never cancels it.
impl From<&CancellationToken> for Ctx {
    fn from(token: &CancellationToken) -> Self {
        let latest = LATEST.try_with(|latest| latest.borrow().upgrade());
        // A token that is cancelled may not have told its watcher yet. A new one finds out at once.
        let follows_it =
            |node: &Arc<CtxNode>| node.followed_token() == Some(token) && !token.is_cancelled();
        let follower = latest.ok().flatten().filter(follows_it).unwrap_or_else(|| {
            let follower = CtxNode::following(token);
            _ = LATEST.try_with(|latest| latest.replace(Arc::downgrade(&follower)));
            follower
        });
        Self::linked(CtxNode::new(Some(follower), None, None))
    }
}

/// The context is cancelled with the token, and never cancels it.
impl From<CancellationToken> for Ctx {
    fn from(token: CancellationToken) -> Self {
        Self::from(&token)
    }
}
