//! The values of a map.

use std::mem;

use crate::capacity::KEPT_CAPACITY;
use crate::error::drop_each;

/// The values so far, by their items' indices.
pub(crate) struct InInputOrder<U> {
    values: Vec<Option<U>>,
    expected: usize,
}

impl<U> InInputOrder<U> {
    pub(crate) fn expecting(items: usize) -> Self {
        Self {
            values: Vec::new(),
            // An endless input promises `usize::MAX`.
            expected: items.min(KEPT_CAPACITY),
        }
    }

    pub(crate) fn insert(&mut self, index: usize, value: U) {
        if self.values.len() <= index {
            self.values.reserve(mem::take(&mut self.expected));
            self.values.resize_with(index, || None);
            self.values.push(Some(value));
        } else {
            self.values[index] = Some(value);
        }
    }

    pub(crate) fn take_all(&mut self) -> Vec<U> {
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
