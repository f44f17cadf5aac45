//! The examples, run as a user would run them, against servers and files made here.

mod cached_lookup;
mod dashboard;
mod harness;
mod health_check;
