//! Random programs, and the laws that hold for any program. `CONTRIBUTING.md` lists the laws.
//!
//! A random tree uses only what it owns, so its exact result is known, and is checked. A program's
//! pieces use any object in a shared table, so only the laws are.
//!
//! `generate` makes the `steps` of a seed. `run`, `groups` and `calls` run them in a `world`. Each
//! `piece` reports to the `model`, which `accounts` and the waits compare with what the crate says.
//!
//! To add a call: give it a `Call`, a place in `generate`, and a function that runs it.

mod accounts;
mod calls;
mod failures;
mod generate;
mod groups;
mod model;
mod piece;
mod run;
mod search;
mod shrink;
mod steps;
mod whole;
mod world;

pub(crate) use search::search;
