//! The rules that all work follows, whether it is spawned or runs in place: the settings, how a
//! user's future is polled, and how the outcomes become one result.

mod ending;
mod outcome;
mod outcomes;
mod poll;
mod settings;
mod values;
mod wait;

pub(crate) use ending::Ending;
pub(crate) use outcome::Outcome;
pub(crate) use outcomes::Outcomes;
pub(crate) use poll::{Runner, TimeLimit, drop_work, poll_guarded, poll_to_end, poll_work};
pub use settings::OnError;
pub(crate) use settings::{Settings, assert_some_attempts};
pub(crate) use values::{InInputOrder, for_each_tuple};
pub(crate) use wait::{on_own_runtime_if_outside, wait_within};
