//! Fan-outs that run inside the caller's task.

#[path = "../support/mod.rs"]
mod support;

mod borrowing;
