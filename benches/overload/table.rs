//! The results as Markdown tables.

use std::time::Duration;

use crate::Row;
use crate::callers::Summary;
use crate::load::Work;
use crate::server::Side;

pub(crate) const STEADY_HEADER: &str = "\
| Work | Load | Server | Answers in time a second | Callers served | Median time of those | Median time until the others know |
|---|--:|---|--:|--:|--:|--:|";

pub(crate) const BURST_HEADER: &str = "\
| Work | Server | Callers of a burst served | Median time of those | Median time until the others know |
|---|---|--:|--:|--:|";

pub(crate) fn steady_row(row: &Row) -> String {
    let share = row.summary.served as f64 / row.summary.callers as f64;
    format!(
        "| {} | {} | {} | {:.0} | {:.1}% | {} |",
        row.work.name(),
        row.load,
        row.side.name(),
        row.answers_a_second,
        100.0 * share,
        medians(&row.summary),
    )
}

pub(crate) fn burst_row(work: Work, side: Side, summary: &Summary) -> String {
    format!(
        "| {} | {} | {} of {} | {} |",
        work.name(),
        side.name(),
        summary.served,
        summary.callers,
        medians(summary),
    )
}

fn medians(summary: &Summary) -> String {
    let cell = |median: Option<Duration>| match median {
        Some(time) => format!("{:.0} ms", time.as_secs_f64() * 1e3),
        None => "–".to_owned(),
    };
    [summary.median_served, summary.median_unserved]
        .map(cell)
        .join(" | ")
}
