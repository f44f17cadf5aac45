//! The behaviour of `try_join`, the maps, races and pools.

mod steps;

mod map;
mod pool;
mod race;
mod read_ahead;
mod stream;
mod try_join;
