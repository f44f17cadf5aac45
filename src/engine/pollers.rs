//! The groups whose work is polling the running piece, although that belongs to another group, as a
//! server's task polls a request. Their work waits for all that the piece waits for, which the tree
//! does not show.

use std::cell::RefCell;
use std::sync::Arc;

use super::state::Group;
use crate::base::shim::per_thread;

per_thread! {
    static POLLERS: RefCell<Vec<Arc<Group>>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn pollers_of_running_piece() -> Vec<Arc<Group>> {
    (POLLERS.try_with(|pollers| pollers.borrow().clone())).unwrap_or_default()
}

/// Counts the running piece's group as a poller, until it is dropped.
#[cfg(feature = "tower")]
pub(crate) struct Poller(());

#[cfg(feature = "tower")]
impl Poller {
    #[inline]
    pub(crate) fn begin() -> Option<Self> {
        super::is_any_running().then(Self::push)?
    }

    fn push() -> Option<Self> {
        let group = super::running::group_of_running_piece()?;
        let pushed = POLLERS.try_with(|pollers| pollers.borrow_mut().push(group));
        pushed.ok().map(Self)
    }
}

#[cfg(feature = "tower")]
impl Drop for Poller {
    fn drop(&mut self) {
        // It may be the group's last handle, so it is dropped after the borrow.
        let _group = POLLERS.try_with(|pollers| pollers.borrow_mut().pop());
    }
}
