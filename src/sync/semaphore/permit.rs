use std::mem;
use std::sync::Arc;

use super::Semaphore;

/// One or more permits from a [`Semaphore`]. Dropping this value gives them back.
///
/// A `Permit` does not borrow its semaphore, so you can move it into another task or thread.
///
/// # Examples
///
/// ```
/// let semaphore = taskgroup::Semaphore::new(3);
/// let permit = semaphore.try_acquire_many(2).unwrap();
/// assert_eq!(semaphore.available_permits(), 1);
/// std::thread::spawn(move || drop(permit)).join().unwrap();
/// assert_eq!(semaphore.available_permits(), 3);
/// ```
#[derive(Debug)]
#[must_use = "dropping a permit releases it"]
pub struct Permit {
    semaphore: Semaphore,
    permits: usize,
}

impl Permit {
    /// Takes charge of permits that are already counted as held.
    #[inline]
    pub(super) fn new(semaphore: Semaphore, permits: usize) -> Self {
        Self { semaphore, permits }
    }

    /// Returns the number of permits that this value holds.
    pub fn num_permits(&self) -> usize {
        self.permits
    }

    /// Removes these permits from the semaphore instead of giving them back.
    ///
    /// This lowers the semaphore's capacity by their number, but not below 0. As with
    /// [`Semaphore::set_capacity`], waiting requests that no longer fit then fail.
    ///
    /// # Examples
    ///
    /// ```
    /// let connections = taskgroup::Semaphore::new(3);
    /// connections.try_acquire().unwrap().forget();
    /// assert_eq!((connections.capacity(), connections.available_permits()), (2, 2));
    /// ```
    pub fn forget(mut self) {
        let permits = mem::take(&mut self.permits);
        if permits > 0 {
            self.semaphore.0.counter.locked(|state, wakeups| {
                state.held -= permits;
                state.capacity = state.capacity.saturating_sub(permits);
                state.recheck_queue(wakeups);
            });
        }
    }

    /// Moves `permits` of these permits into a new `Permit`, which can be given back separately.
    ///
    /// Returns `None`, and changes nothing, if this value holds fewer than that.
    ///
    /// # Examples
    ///
    /// ```
    /// let semaphore = taskgroup::Semaphore::new(5);
    /// let mut batch = semaphore.try_acquire_many(5).unwrap();
    /// drop(batch.split(2));
    /// assert_eq!((batch.num_permits(), semaphore.available_permits()), (3, 2));
    /// ```
    pub fn split(&mut self, permits: usize) -> Option<Self> {
        self.permits = self.permits.checked_sub(permits)?;
        Some(Self::new(self.semaphore.clone(), permits))
    }

    /// Moves the permits of `other` into this value, so that all are given back together.
    ///
    /// # Examples
    ///
    /// ```
    /// let semaphore = taskgroup::Semaphore::new(5);
    /// let mut permit = semaphore.try_acquire().unwrap();
    /// permit.merge(semaphore.try_acquire_many(2).unwrap());
    /// assert_eq!(permit.num_permits(), 3);
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `other` comes from a different semaphore. Clones count as the same semaphore.
    #[track_caller]
    pub fn merge(&mut self, mut other: Self) {
        assert!(
            Arc::ptr_eq(&self.semaphore.0, &other.semaphore.0),
            "permits of two semaphores cannot be merged: pass a permit of the same semaphore"
        );
        self.permits += mem::take(&mut other.permits);
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.semaphore.0.counter.release(self.permits);
    }
}
