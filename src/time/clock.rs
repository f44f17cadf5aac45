//! Arithmetic on deadlines, where `None` means never.

use std::time::Duration;

use crate::base::shim::Instant;

/// Anything further off than a century is never. tokio's timers overflow near the largest
/// `Instant`, and a paused clock would leap towards it.
const HORIZON: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// `start + duration`, or `None` for never.
pub(crate) fn deadline_after(start: Instant, duration: Duration) -> Option<Instant> {
    if duration > HORIZON {
        return None;
    }
    start.checked_add(duration)
}

/// `deadline`, or `None` if it is so far off that it means never.
pub(crate) fn reachable(deadline: Instant) -> Option<Instant> {
    (deadline.saturating_duration_since(Instant::now()) <= HORIZON).then_some(deadline)
}

/// The earlier of two deadlines, where `None` is never.
pub(crate) fn earlier(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}
