//! The command line.

use std::time::Duration;

use taskgroup::BoxError;

#[derive(Default)]
pub(crate) struct Options {
    /// Parts of the names of the workloads to run. If there are none, all are run.
    pub(crate) filter: Vec<String>,
    pub(crate) is_quick: bool,
    pub(crate) chart: Option<String>,
    /// The side to run, and how many times.
    pub(crate) only: Option<(usize, usize)>,
}

impl Options {
    pub(crate) fn from_args() -> Result<Self, BoxError> {
        let mut options = Self::default();
        let mut args = std::env::args().skip(1).filter(|arg| arg != "--bench");
        while let Some(arg) = args.next() {
            match arg.as_str() {
                "--quick" => options.is_quick = true,
                "--chart" => options.chart = Some(args.next().ok_or("--chart needs a file name")?),
                "--only" => {
                    let mut number = || args.next().and_then(|arg| arg.parse::<usize>().ok());
                    options.only = Some(number().zip(number()).ok_or("--only needs two numbers")?);
                }
                flag if flag.starts_with('-') => return Err(format!("unknown flag {flag}").into()),
                filter => options.filter.extend(parts_of(filter)),
            }
        }
        Ok(options)
    }

    pub(crate) fn selects(&self, name: &str) -> bool {
        self.filter.is_empty() || self.filter.iter().any(|part| name.contains(part))
    }

    /// How many rounds a workload gets at least, and the time within which it may get more.
    pub(crate) fn effort(&self) -> (u32, Duration) {
        match self.is_quick {
            true => (1, Duration::from_secs(2)),
            false => (5, Duration::from_secs(10)),
        }
    }
}

/// Splits at commas, except those that names have, as in "of 10,000, limit 64".
fn parts_of(filter: &str) -> Vec<String> {
    let mut parts = Vec::<String>::new();
    for piece in filter.split(',').filter(|piece| !piece.is_empty()) {
        match parts.last_mut() {
            Some(part) if piece.starts_with([' ', '0']) => *part += &format!(",{piece}"),
            _ => parts.push(piece.to_owned()),
        }
    }
    parts
}
