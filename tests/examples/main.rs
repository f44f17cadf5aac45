//! The examples, run as a user would run them, against servers and files made here.

mod cached_lookup;
mod dashboard;
mod harness;
#[cfg(unix)]
mod hash_tree;
mod health_check;
#[cfg(unix)]
mod signals;
#[cfg(unix)]
#[path = "../layers/websocket.rs"]
mod websocket;
