//! The values of finished work: a group's, with their type hidden, and a map's, in input order.

use std::any::Any;
use std::collections::VecDeque;
use std::mem;

use crate::base::{KEPT_CAPACITY, ShrinkIfEmpty, TaskId, catch_and_log, drop_each};

/// Oldest first. Dropping this drops them one at a time.
#[derive(Default)]
pub(crate) struct Values {
    list: Option<Box<dyn ValueList>>,
    /// Zero-sized values go without their ids, so that any number of them takes no memory.
    ids: VecDeque<TaskId>,
    /// Most groups' values are `()`, which need no list either.
    units: usize,
}

/// `value`, if its type is `T`.
fn cast<T: 'static>(value: impl Any) -> Option<T> {
    (&mut Some(value) as &mut dyn Any)
        .downcast_mut()
        .and_then(Option::take)
}

/// A `VecDeque` of the values.
trait ValueList: Send {
    fn as_any(&mut self) -> &mut dyn Any;

    fn swap(&mut self, a: usize, b: usize);

    /// How many have a destructor that is yet to run.
    fn left_to_drop(&self) -> usize;

    fn drop_oldest(&mut self);
}

impl<T: Send + 'static> ValueList for VecDeque<T> {
    fn as_any(&mut self) -> &mut dyn Any {
        self
    }

    fn swap(&mut self, a: usize, b: usize) {
        Self::swap(self, a, b);
    }

    fn left_to_drop(&self) -> usize {
        if std::mem::needs_drop::<T>() {
            self.len()
        } else {
            0
        }
    }

    fn drop_oldest(&mut self) {
        self.pop_front();
    }
}

impl Values {
    fn list<T: 'static>(&mut self) -> Option<&mut VecDeque<T>> {
        let list = self.list.as_mut()?.as_any().downcast_mut();
        Some(list.expect("all the tasks of a group have its value type"))
    }

    pub(crate) fn push<T: Send + 'static>(&mut self, id: TaskId, value: T) {
        if cast::<T>(()).is_some() {
            self.units += 1;
            return;
        }
        if self.list.is_none() {
            self.list = Some(Box::new(VecDeque::<T>::new()));
        }
        if let Some(list) = self.list() {
            list.push_back(value);
        }
        if size_of::<T>() > 0 {
            self.push_id(id);
        }
    }

    fn push_id(&mut self, id: TaskId) {
        self.ids.push_back(id);
    }

    pub(crate) fn pop<T: 'static>(&mut self) -> Option<T> {
        if let Some(unit) = cast(()) {
            self.units = self.units.checked_sub(1)?;
            return Some(unit);
        }
        self.ids.pop_front();
        self.ids.shrink_if_empty();
        let list = self.list()?;
        let value = list.pop_front();
        if size_of::<T>() > 0 {
            list.shrink_if_empty();
        }
        value
    }

    pub(crate) fn into_vec<T: 'static>(mut self) -> Vec<T> {
        cast(vec![(); self.units])
            .unwrap_or_else(|| self.list().map(mem::take).unwrap_or_default().into())
    }

    /// Puts the values in spawn order, and returns their ids, unless they are zero-sized.
    pub(crate) fn sort(&mut self) -> &[TaskId] {
        let ids = self.ids.make_contiguous();
        let Some(list) = self.list.as_mut().filter(|_| !ids.is_sorted()) else {
            return ids;
        };
        // For each place, the value that belongs there.
        let mut sources = Vec::from_iter(0..ids.len());
        sources.sort_by_key(|&source| ids[source]);
        for start in 0..sources.len() {
            let mut place = start;
            loop {
                let source = std::mem::replace(&mut sources[place], place);
                if source == start || source == place {
                    break;
                }
                list.swap(place, source);
                ids.swap(place, source);
                place = source;
            }
        }
        ids
    }
}

impl Drop for Values {
    fn drop(&mut self) {
        if let Some(list) = &mut self.list {
            (0..list.left_to_drop()).for_each(|_| catch_and_log(|| list.drop_oldest()));
        }
    }
}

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

impl<U> Default for InInputOrder<U> {
    fn default() -> Self {
        Self::expecting(0)
    }
}

impl<U> Drop for InInputOrder<U> {
    fn drop(&mut self) {
        drop_each(self.values.drain(..));
    }
}
