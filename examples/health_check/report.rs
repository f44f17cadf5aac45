//! What a check found, and the table that shows it.

use std::time::Duration;

use reqwest::{StatusCode, Url};
use taskgroup::{Error, ErrorKind};

pub(crate) struct Report {
    /// The service's answer, or why there was none.
    pub(crate) status: anyhow::Result<StatusCode>,
    pub(crate) time: Duration,
}

impl Report {
    pub(crate) fn is_healthy(&self) -> bool {
        self.status.as_ref().is_ok_and(StatusCode::is_success)
    }

    fn outcome(&self) -> String {
        match &self.status {
            Ok(status) => status.to_string(),
            Err(error) => error.root_cause().to_string(),
        }
    }
}

pub(crate) fn print_table(urls: &[Url], reports: &[Result<Report, Error>]) {
    print_row("SERVICE", "OUTCOME", "TIME");
    for (url, report) in urls.iter().zip(reports) {
        let (outcome, time) = match report {
            Ok(report) => (report.outcome(), format!("{} ms", report.time.as_millis())),
            // The deadline came while the check was still queued behind the limit.
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                ("timed out".into(), "not started".into())
            }
            Err(error) => (error.to_string(), "-".into()),
        };
        print_row(url.as_str(), &outcome, &time);
    }
}

fn print_row(service: &str, outcome: &str, time: &str) {
    println!("{service:<40}  {outcome:<30}  {time}");
}
