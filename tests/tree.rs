//! One tree of work: the same rules hold for every kind of work, at every depth.
//!
//! `support/kinds.rs` lists the kinds, and each test under `rules` runs all of them.

mod support;

mod tree {
    mod every_kind;
    mod run_one;
    mod setup;

    mod busy_inputs;
    mod cycles;
    mod edges;
    mod ended;
    mod retries;
    mod rules;
    mod services;
    mod wakers;
}
