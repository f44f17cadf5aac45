//! Keeps a `CancellationToken` and a context in step, in both directions, with no task.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};

use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::Cancelled;
use super::node::Node;
use crate::shim::per_thread;

pub(super) struct Bridge {
    token: CancellationToken,
    waker: Arc<TokenWaker>,
    /// Polled once, to leave `waker` with the token.
    _watch: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Bridge {
    pub(super) fn new(token: CancellationToken, node: &Arc<Node>) -> Box<Self> {
        let waker = Arc::new(TokenWaker {
            node: Arc::downgrade(node),
            muted: AtomicBool::new(false),
        });
        let mut watch = Box::pin(token.clone().cancelled_owned());
        let as_waker = Waker::from(Arc::clone(&waker));
        let polled = watch.as_mut().poll(&mut Context::from_waker(&as_waker));
        if polled.is_ready() {
            node.mark(&Cancelled::PLAIN);
        }
        Box::new(Self {
            token,
            waker,
            _watch: watch,
        })
    }

    pub(super) fn token(&self) -> &CancellationToken {
        &self.token
    }

    /// Cancels the token of a cancelled context, without the echo.
    pub(super) fn cancel(&self) {
        // Relaxed: a waker that misses this only repeats the announcement.
        self.waker.muted.store(true, Ordering::Relaxed);
        self.token.cancel();
    }
}

struct TokenWaker {
    node: Weak<Node>,
    muted: AtomicBool,
}

per_thread! {
    /// Contexts whose tokens were cancelled while this thread was passing on another token's
    /// cancellation. Queueing them keeps a long chain of tokens and contexts off the stack.
    static BACKLOG: RefCell<Option<Vec<Arc<Node>>>> = const { RefCell::new(None) };
}

impl Wake for TokenWaker {
    fn wake(self: Arc<Self>) {
        if self.muted.load(Ordering::Relaxed) {
            return;
        }
        let Some(node) = self.node.upgrade() else {
            return;
        };
        node.mark(&Cancelled::PLAIN);
        let queued = BACKLOG.try_with(|backlog| match &mut *backlog.borrow_mut() {
            Some(backlog) => {
                backlog.push(Arc::clone(&node));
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
        let _draining = Draining;
        let mut next = Some(node);
        while let Some(node) = next {
            node.cancel(&Cancelled::PLAIN);
            drop(node);
            next = BACKLOG
                .try_with(|backlog| backlog.borrow_mut().as_mut()?.pop())
                .unwrap_or(None);
        }
    }
}

/// Closes the backlog, even if a waker panics.
struct Draining;

impl Drop for Draining {
    fn drop(&mut self) {
        let _unfinished = BACKLOG.try_with(RefCell::take);
    }
}
