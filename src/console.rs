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

impl ConsoleName {
    pub(crate) fn of(what: impl Display) -> Self {
        Self::new(|| what.to_string())
    }
}
