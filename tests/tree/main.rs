//! One tree of work: the same rules hold for every kind of work, at every depth.
//!
//! `kinds` lists the kinds, and each test under `rules` runs all of them.

#[path = "../support/heap.rs"]
mod heap;
#[path = "../support/mod.rs"]
mod support;

mod kinds;
mod table;

mod busy_inputs;
mod cycles;
mod edges;
mod ended;
mod memory;
mod retries;
mod rules;
mod services;
mod wakers;
