//! Fan-outs that run inside the caller's task.

mod each_kind;

mod borrowing;
mod destructors;
mod inference;
mod input;
mod polling;
mod races;
mod scope;
mod settings;
mod surroundings;
mod twins;
