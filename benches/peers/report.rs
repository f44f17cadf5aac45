//! The results as a Markdown table and as an SVG chart.

use std::fmt;

pub(crate) fn header(has_one_thread: bool) -> String {
    let mut columns = vec!["Workload", "Peer", "Two workers", "ns, ours / peer's"];
    if has_one_thread {
        columns.extend(["One thread", "ns, ours / peer's"]);
    }
    let rule = "---|".repeat(columns.len());
    format!("| {} |\n|{rule}", columns.join(" | "))
}

/// Two times in nanoseconds, rounded as they are shown so that the ratio agrees with them.
#[derive(Clone, Copy)]
pub(crate) struct Comparison {
    ours: f64,
    theirs: f64,
}

impl Comparison {
    pub(crate) fn new(ours: f64, theirs: f64) -> Self {
        let rounded = |time: f64| match time < 100.0 {
            true => (time * 10.0).round() / 10.0,
            false => time.round(),
        };
        Self {
            ours: rounded(ours),
            theirs: rounded(theirs),
        }
    }

    fn ratio(self) -> f64 {
        self.ours / self.theirs
    }
}

pub(crate) struct Row {
    pub(crate) workload: &'static str,
    pub(crate) peer: &'static str,
    pub(crate) two_workers: Comparison,
    pub(crate) one_thread: Option<Comparison>,
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| {} | {} |", self.workload, self.peer)?;
        for times in [self.two_workers].into_iter().chain(self.one_thread) {
            write!(
                f,
                " {:.2} | {} / {} |",
                times.ratio(),
                times.ours,
                times.theirs
            )?;
        }
        Ok(())
    }
}

/// A bar for each row's ratio on two workers.
pub(crate) fn chart(rows: &[Row]) -> String {
    const ZERO: f64 = 560.0;
    const PIXELS_PER_UNIT: f64 = 160.0;
    /// Longer bars are cut here, and keep their figure.
    const LONGEST: f64 = 1.5;
    let x_of = |ratio: f64| ZERO + ratio.min(LONGEST) * PIXELS_PER_UNIT;
    let (height, level) = (rows.len() * 24 + 76, x_of(1.0));
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="860" height="{height}" font-family="sans-serif" font-size="12">
<rect width="860" height="{height}" fill="white"/>
<text x="10" y="22" font-size="14" font-weight="bold">Our time over the peer's, on two workers: shorter is faster</text>
<path d="M{level} 36V{axis}" stroke="#888" stroke-dasharray="3"/>
<text x="{level}" y="{legend}" text-anchor="middle" fill="#555">dashed: level with the peer</text>
"##,
        axis = height - 28,
        legend = height - 12,
    );
    for (row, y) in rows.iter().zip((42..).step_by(24)) {
        let label = format!("{}, beside {}", row.workload, row.peer).replace('`', "");
        let (ratio, baseline) = (row.two_workers.ratio(), y + 13);
        let colour = if ratio <= 1.0 { "#2b7bb9" } else { "#d9822b" };
        svg += &format!(
            r#"<text x="{right}" y="{baseline}" text-anchor="end">{label}</text>
<rect x="{ZERO}" y="{y}" width="{width:.1}" height="17" fill="{colour}"/>
<text x="850" y="{baseline}" text-anchor="end">{ratio:.2}</text>
"#,
            right = ZERO - 8.0,
            width = x_of(ratio) - ZERO,
        );
    }
    svg + "</svg>\n"
}
