//! Giving back the room that a burst has left in a collection.

use std::collections::VecDeque;

use hashbrown::HashTable;
use slab::Slab;

/// An empty collection keeps room for at most this many entries.
pub(crate) const KEPT_CAPACITY: usize = 1024;

pub(crate) trait ShrinkIfEmpty {
    fn shrink_if_empty(&mut self);
}

macro_rules! shrink_if_empty {
    ($($collection:ident),+) => {$(
        impl<T> ShrinkIfEmpty for $collection<T> {
            #[inline]
            fn shrink_if_empty(&mut self) {
                if self.is_empty() && self.capacity() > KEPT_CAPACITY {
                    *self = Self::new();
                }
            }
        }
    )+};
}

shrink_if_empty!(HashTable, Slab, VecDeque);
