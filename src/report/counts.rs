/// How much work an owner has, and how its work has ended so far.
///
/// [`TaskGroup::counts`](crate::TaskGroup::counts) gives those of a group, and
/// [`Snapshot::counts`](crate::Snapshot::counts) those of any owner. A map counts its items, a pool
/// its jobs, and a retry its attempts.
///
/// # Examples
///
/// ```
/// # #[tokio::main] async fn main() {
/// let mut group: taskgroup::TaskGroup = taskgroup::TaskGroup::new();
/// group.spawn(async { Ok(()) });
/// group.spawn(std::future::pending());
/// group.join_next().await;
/// let counts = group.counts();
/// assert_eq!((counts.running, counts.succeeded), (1, 1));
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// The tasks that have started and have not ended.
    pub running: u64,
    /// The tasks that wait for room under the limit, or for a thread of the blocking pool.
    pub queued: u64,
    /// The tasks that returned a value.
    pub succeeded: u64,
    /// The tasks that returned an error, panicked, or ran past their timeout or their grace.
    pub failed: u64,
    /// The tasks that a cancellation dropped or refused, or that passed a cancellation on.
    pub stopped: u64,
}

impl Counts {
    /// In the order of the fields.
    pub(crate) fn to_array(self) -> [u64; 5] {
        [
            self.running,
            self.queued,
            self.succeeded,
            self.failed,
            self.stopped,
        ]
    }
}
