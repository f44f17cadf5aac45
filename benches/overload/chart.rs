//! The results as an SVG chart, with a column for each kind of work and a row for each measure.
//!
//! It has a background of its own, so that it can be read on a dark page too.

use crate::load::Work;
use crate::server::Side;
use crate::{CAPACITY, PATIENCE, Row, SLOTS};

const PANEL_WIDTH: f64 = 340.0;
const PANEL_HEIGHT: f64 = 190.0;

struct Measure {
    name: &'static str,
    /// The value at the top of the axis, and the distance between its marks.
    top: u32,
    step: usize,
    of: fn(&Row) -> Option<f64>,
}

const MEASURES: [Measure; 2] = [
    Measure {
        name: "Answers in time a second",
        top: 250,
        step: 50,
        of: |row| Some(row.answers_a_second),
    },
    Measure {
        name: "Median time of those, in ms",
        top: PATIENCE.as_millis() as u32,
        step: 100,
        of: |row| Some(row.summary.median_served?.as_secs_f64() * 1e3),
    },
];

pub(crate) fn draw(rows: &[Row], loads: &[f64]) -> String {
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="860" height="630" viewBox="0 0 860 630" font-family="sans-serif" font-size="12" fill="#222">
<rect width="860" height="630" fill="white"/>
<text x="20" y="26" font-size="14" font-weight="bold">An axum server with {SLOTS} slots, whose callers wait for {patience} ms</text>
"##,
        patience = PATIENCE.as_millis(),
    );
    let legend = [(70.0, 52.0), (70.0, 72.0), (490.0, 52.0), (490.0, 72.0)];
    for (side, (x, y)) in Side::ALL.into_iter().zip(legend) {
        svg += &line(side, &[(x, y), (x + 40.0, y)]);
        svg += &text(x + 54.0, y + 4.0, "start", &side.name().replace('`', ""));
    }
    for (work, left) in Work::ALL.into_iter().zip([70.0, 490.0]) {
        let middle = left + PANEL_WIDTH / 2.0;
        let title = format!("{} work: {}", work.name(), work.lengths());
        let title = text(middle, 112.0, "middle", &title);
        svg += &format!("<g font-weight=\"bold\">{title}</g>\n");
        let rows = Vec::from_iter(rows.iter().filter(|row| row.work == work));
        for (measure, top) in MEASURES.iter().zip([128, 378]) {
            let panel = panel(measure, &rows, loads);
            svg += &format!("<g transform=\"translate({left} {top})\">\n{panel}</g>\n");
        }
    }
    svg + "</svg>\n"
}

/// The load is on a logarithmic axis.
fn panel(measure: &Measure, rows: &[&Row], loads: &[f64]) -> String {
    let (least, most) = (loads[0], loads[loads.len() - 1]);
    let x_of = |load: f64| 10.0 + (load / least).ln() / (most / least).ln() * (PANEL_WIDTH - 20.0);
    let y_of = |value: f64| PANEL_HEIGHT * (1.0 - value / f64::from(measure.top));

    let name = text(-PANEL_HEIGHT / 2.0, -42.0, "middle", measure.name);
    let mut svg = format!("<g transform=\"rotate(-90)\">{name}</g>\n");
    for mark in (0..=measure.top).step_by(measure.step) {
        let y = y_of(mark.into());
        svg += &format!("<path d=\"M0 {y:.1}H{PANEL_WIDTH}\" stroke=\"#ddd\"/>\n");
        svg += &text(-8.0, y + 4.0, "end", &mark.to_string());
    }
    for &load in loads {
        let x = x_of(load);
        svg += &format!("<path d=\"M{x:.1} {PANEL_HEIGHT}v5\" stroke=\"#888\"/>\n");
        svg += &text(x, PANEL_HEIGHT + 19.0, "middle", &format!("{load}×"));
    }
    let name = format!("Load, where 1× is the capacity of {CAPACITY:.0} a second");
    svg += &text(PANEL_WIDTH / 2.0, PANEL_HEIGHT + 38.0, "middle", &name);
    for side in Side::ALL.into_iter().rev() {
        let rows = rows.iter().filter(|row| row.side == side);
        let points = rows.filter_map(|row| Some((x_of(row.load), y_of((measure.of)(row)?))));
        svg += &line(side, &Vec::from_iter(points));
    }
    svg
}

/// Ours are solid with dots, and tower's are dashed with rings, so both show where they coincide.
fn line(side: Side, points: &[(f64, f64)]) -> String {
    let (colour, is_ours) = match side {
        Side::NewestFirst => ("#0072b2", true),
        Side::InOrder => ("#999999", true),
        Side::TowerLimit => ("#d55e00", false),
        Side::TowerShed => ("#009e73", false),
    };
    let (width, dashes, radius, fill) = match is_ours {
        true => (2, "none", 2, colour),
        false => (3, "5 5", 5, "white"),
    };
    let path = Vec::from_iter(points.iter().map(|(x, y)| format!("{x:.1},{y:.1}"))).join(" ");
    let mut svg = format!(
        r#"<g stroke="{colour}" stroke-width="2" fill="{fill}">
<polyline points="{path}" fill="none" stroke-width="{width}" stroke-dasharray="{dashes}"/>
"#
    );
    for (x, y) in points {
        svg += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{radius}\"/>\n");
    }
    svg + "</g>\n"
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{words}</text>\n")
}
