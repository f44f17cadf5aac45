/// How much work an owner has, and how its work has ended so far.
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
