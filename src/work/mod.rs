//! The parts of all work, whether it is spawned or runs in place: the settings, where a user's
//! future lies, and how the outcomes become one result.

mod any_error;
mod outcomes;
mod settings;
mod slot;
mod time_limit;
mod tuples;
mod values;
mod wait_queue;

pub(crate) use any_error::{AnyError, Failure, Hides, LocalError};
pub(crate) use outcomes::{Collected, Ending, Outcomes};
pub use settings::OnError;
pub(crate) use settings::{Settings, assert_some_attempts, assert_some_slots};
pub(crate) use slot::{
    BorrowedSlot, Deferred, HoldsValue, Maker, Outcome, Slot, Work, poll_guarded, poll_to_end,
};
pub(crate) use time_limit::{TimeLimit, on_own_runtime_if_outside, wait_within};
pub(crate) use tuples::for_each_tuple;
pub(crate) use values::{InInputOrder, Values};
pub(crate) use wait_queue::WaitQueue;
