//! Contexts that follow a user's token.
//!
//! Watching a token takes several allocations and turns at its lock. A service passes the same
//! token for every request, so the contexts that one thread makes from it share one watcher.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use tokio_util::sync::CancellationToken;

use super::handle::Ctx;
use super::node::CtxNode;
use crate::shim::per_thread;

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
