//! Every tokio task that this crate spawns goes through here, to get its name for tokio-console.
//! tokio takes names only under `--cfg tokio_unstable`, so otherwise they are not even made.

#[cfg_attr(
    all(tokio_unstable, feature = "tokio-console"),
    path = "console/named.rs"
)]
#[cfg_attr(
    not(all(tokio_unstable, feature = "tokio-console")),
    path = "console/unnamed.rs"
)]
mod spawn;

use std::fmt::Display;

pub(crate) use spawn::ConsoleName;

use crate::group::{Group, TaskKey};

impl ConsoleName {
    pub(crate) fn of(what: impl Display) -> Self {
        Self::new(|| what.to_string())
    }
}

impl Group {
    /// The group's name if it has one, and the task's name or else the line that spawned it.
    pub(crate) fn name_for_console(&self, key: TaskKey) -> String {
        let task = self.info(key);
        let own = (task.name()).map_or_else(|| task.location().to_string(), str::to_owned);
        let name = match &self.settings.name {
            Some(group) => format!("{}/{own}", group.as_str()),
            None => own,
        };
        // The console writes it to a terminal.
        name.replace(char::is_control, "\u{fffd}")
    }
}
