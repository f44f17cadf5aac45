//! When callers arrive, and how much work each asks for.

use std::f64::consts::TAU;
use std::iter;
use std::time::Duration;

use fastrand::Rng;

use crate::{BURST, CAPACITY};

const SEED: u64 = 1;

/// Both kinds take 50 ms on average.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Even,
    /// Log-normal, and cut off below the callers' patience. Half takes less than 31 ms, a tenth more
    /// than 110 ms, and a hundredth more than 310 ms.
    Varied,
}

impl Work {
    pub(crate) const ALL: [Self; 2] = [Self::Even, Self::Varied];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Even => "Even",
            Self::Varied => "Varied",
        }
    }

    pub(crate) fn lengths(self) -> &'static str {
        match self {
            Self::Even => "40 to 60 ms",
            Self::Varied => "up to 400 ms, 50 ms on average",
        }
    }

    fn draw_millis(self, random: &mut Rng) -> u64 {
        match self {
            Self::Even => random.u64(40..=60),
            Self::Varied => {
                // The Box-Muller transform.
                let normal = (2.0 * exponential(random)).sqrt() * (TAU * random.f64()).cos();
                (31.0 * normal.exp()).min(400.0).round() as u64
            }
        }
    }
}

/// With a mean of 1.
fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// From the start of the load.
    pub(crate) arrival: Duration,
    pub(crate) work_millis: u64,
}

/// Callers who arrive independently of each other, at `load` times the capacity.
pub(crate) fn steady(work: Work, load: f64, length: Duration) -> Vec<Caller> {
    let (mut random, mut arrival) = (Rng::with_seed(SEED), Duration::ZERO);
    let callers = iter::repeat_with(|| {
        arrival += Duration::from_secs_f64(exponential(&mut random) / (load * CAPACITY));
        Caller {
            arrival,
            work_millis: work.draw_millis(&mut random),
        }
    });
    Vec::from_iter(callers.take_while(|caller| caller.arrival < length))
}

/// Callers who all arrive at once.
pub(crate) fn burst(work: Work) -> Vec<Caller> {
    let mut random = Rng::with_seed(SEED);
    Vec::from_iter((0..BURST).map(|_| Caller {
        arrival: Duration::ZERO,
        work_millis: work.draw_millis(&mut random),
    }))
}
