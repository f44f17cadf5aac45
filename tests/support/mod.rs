//! What the test binaries share. A test file starts with `use crate::support::*`.

#![allow(dead_code, unused_imports, reason = "each binary uses its own part")]

pub(crate) mod heap;
pub(crate) mod websocket;

mod clock;
mod counter;
mod drops;
mod flavours;
mod hangs;
mod kinds;
mod log;
mod many_pieces;
mod outcomes;
mod own_process;
mod polling;
mod work;

pub(crate) use clock::*;
pub(crate) use counter::*;
pub(crate) use drops::*;
pub(crate) use flavours::*;
pub(crate) use hangs::*;
pub(crate) use kinds::*;
pub(crate) use log::*;
pub(crate) use many_pieces::*;
pub(crate) use outcomes::*;
pub(crate) use own_process::*;
pub(crate) use polling::*;
pub(crate) use work::*;
