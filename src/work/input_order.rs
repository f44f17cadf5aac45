//! The values of a map.

use std::mem;

use crate::capacity::KEPT_CAPACITY;
use crate::error::drop_each;

/// The values so far, by their items' indices.
pub(crate) struct InInputOrder<U> {
    values: Vec<Option<U>>,
    /// How many of `values` are in use.
    len: usize,
    expected: usize,
}

impl<U> InInputOrder<U> {
    pub(crate) fn expecting(items: usize) -> Self {
        Self {
            values: Vec::new(),
            len: 0,
            // An endless input promises `usize::MAX`.
            expected: items.min(KEPT_CAPACITY),
        }
    }

    #[inline]
    pub(crate) fn insert(&mut self, index: usize, value: U) {
        if self.values.len() <= index {
            self.grow(index);
        }
        self.values[index] = Some(value);
        self.len = self.len.max(index + 1);
    }

    #[cold]
    fn grow(&mut self, index: usize) {
        let len = self
            .expected
            .max(index + 1)
            .max(self.values.len() + self.values.len() / 2);
        self.values.reserve_exact(len - self.values.len());
        self.values.resize_with(len, || None);
    }

    pub(crate) fn take_all(&mut self) -> Vec<U> {
        self.values.truncate(self.len);
        let values = mem::take(&mut self.values).into_iter();
        values
            .map(|value| value.expect("a map that is `Ok` has every value"))
            .collect()
    }
}

impl<U> Drop for InInputOrder<U> {
    fn drop(&mut self) {
        drop_each(self.values.drain(..));
    }
}
