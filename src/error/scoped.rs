//! Giving a thread-local a value while an error is formatted.

/// Runs `code` with `value` in the thread-local that `replace` changes, and restores the outer value
/// even after a panic. Also returns what `code` has left there.
pub(super) fn with_value<T, R>(replace: fn(T) -> T, value: T, code: impl FnOnce() -> R) -> (R, T) {
    struct Restore<T>(fn(T) -> T, Option<T>);
    impl<T> Drop for Restore<T> {
        fn drop(&mut self) {
            self.1.take().map(self.0);
        }
    }
    let mut outer = Restore(replace, Some(replace(value)));
    let result = code();
    let left = outer.1.take().map(replace);
    (result, left.expect("nothing else takes the outer value"))
}
