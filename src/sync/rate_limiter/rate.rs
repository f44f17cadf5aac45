use std::fmt;
use std::time::Duration;

use crate::report::Rounded;

/// How fast a bucket fills, and how much it holds.
///
/// Amounts are in units chosen so that both a token and a nanosecond are a whole number of them,
/// which keeps any rate exact.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    units_per_nano: u32,
    units_per_token: u64,
    pub(super) burst: usize,
}

impl Rate {
    #[track_caller]
    pub(super) fn with_period(period: Duration, burst: usize) -> Self {
        assert!(
            !period.is_zero(),
            "a period of zero is no limit: pass a longer one"
        );
        // The cap is centuries, which already means never, and keeps the products in range.
        let nanos = period.as_nanos().min(u128::from(u64::MAX / 2)) as u64;
        Self::new(1, nanos, burst)
    }

    #[track_caller]
    pub(super) fn per_second(rate: u32, burst: usize) -> Self {
        assert!(rate > 0, "a rate of 0 would never refill: pass at least 1");
        Self::new(rate, 1_000_000_000, burst)
    }

    #[track_caller]
    fn new(units_per_nano: u32, units_per_token: u64, burst: usize) -> Self {
        assert!(
            burst > 0,
            "a burst of 0 would never hold a token: pass at least 1"
        );
        Self {
            units_per_nano,
            units_per_token,
            burst,
        }
    }

    /// The units in a full bucket.
    #[inline]
    pub(super) fn capacity(self) -> u128 {
        self.units_of(self.burst as u128)
    }

    #[inline]
    pub(super) fn units_of(self, tokens: u128) -> u128 {
        tokens.saturating_mul(self.units_per_token.into())
    }

    /// This cannot overflow: a duration has fewer than 2^94 nanoseconds.
    #[inline]
    pub(super) fn units_in(self, duration: Duration) -> u128 {
        duration.as_nanos() * u128::from(self.units_per_nano)
    }

    pub(super) fn time_to_gain(self, units: u128) -> Duration {
        let nanos = units.div_ceil(self.units_per_nano.into());
        u64::try_from(nanos).map_or(Duration::MAX, Duration::from_nanos)
    }

    /// The tokens that `units` are at the `old` rate, in this rate's units and rounded down.
    pub(super) fn convert(self, units: u128, old: Self) -> u128 {
        let old_token = u128::from(old.units_per_token);
        let part_of_a_token = self.units_of(units % old_token) / old_token;
        self.units_of(units / old_token)
            .saturating_add(part_of_a_token)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.units_in(Duration::from_secs(1)) / self.units_of(1) {
            0 | 1 => write!(
                f,
                "1 token every {}",
                Rounded(self.time_to_gain(self.units_of(1)))
            ),
            tokens => write!(f, "{tokens} tokens a second"),
        }
    }
}
