use super::handle::Ctx;

/// Cancels a [`Ctx`] when it is dropped. [`Ctx::drop_guard`] makes one.
#[derive(Debug)]
#[must_use = "dropping the guard cancels the context"]
pub struct CtxGuard(Ctx);

impl Ctx {
    /// Returns a guard that cancels this context when it is dropped, like Go's `defer cancel()`.
    ///
    /// Without a guard, a context lives for as long as any clone or child of it does.
    ///
    /// # Examples
    ///
    /// ```
    /// let ctx = taskgroup::Ctx::new();
    /// let guard = ctx.clone().drop_guard();
    /// assert!(!ctx.is_cancelled());
    /// drop(guard);
    /// assert!(ctx.is_cancelled());
    /// ```
    pub fn drop_guard(self) -> CtxGuard {
        CtxGuard(self)
    }
}

impl Drop for CtxGuard {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
