//! The results as SVG: a panel of bars for each comparison, each on a scale of its own from zero.

use crate::results::{Line, Outcome, Results};
use crate::table::figure;

const COLUMNS: usize = 2;
const MARGIN: f64 = 20.0;
const PANEL: f64 = 480.0;
const LABEL: f64 = 160.0;
const LONGEST_BAR: f64 = 230.0;
const ROW: f64 = 22.0;
const HEADER: f64 = 80.0;

const OURS: &str = "#1f66c1";
const OUR_OTHERS: &str = "#9cc0ee";
const THEIRS: &str = "#aab0b8";
const INK: &str = "#1f2328";

pub fn render(results: &Results) -> String {
    let (mut top, mut panels) = (HEADER, String::new());
    for row in results.comparisons.chunks(COLUMNS) {
        for (column, outcome) in row.iter().enumerate() {
            let left = MARGIN + column as f64 * PANEL;
            let panel = panel(outcome);
            panels += &format!("<g transform='translate({left} {top})'>\n{panel}</g>\n");
        }
        let bars = row.iter().map(|outcome| outcome.others.len() + 1).max();
        top += (bars.unwrap_or(0) + 2) as f64 * ROW;
    }
    let width = 2.0 * MARGIN + COLUMNS as f64 * PANEL;
    let caption = escape(&format!("{} {}.", results.method(), results.machine));
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{top}' \
         viewBox='0 0 {width} {top}' font-family='sans-serif' font-size='12' fill='{INK}'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{MARGIN}' y='30' font-size='17' font-weight='bold'>Enoline and its peers</text>\n\
         <text x='{MARGIN}' y='50'>{caption}</text>\n{panels}</svg>\n"
    )
}

fn panel(outcome: &Outcome) -> String {
    let lines = || std::iter::once(&outcome.ours).chain(&outcome.others);
    let longest = lines().filter_map(|line| Some(line.value?.max));
    let scale = LONGEST_BAR / longest.fold(0.0, f64::max);
    let (title, unit) = (escape(&outcome.title), escape(outcome.unit));
    let bars = lines().enumerate().map(|(row, line)| bar(line, row, scale));
    let bars: String = bars.collect();
    format!("<text y='10'><tspan font-weight='bold'>{title}</tspan> ({unit})</text>\n{bars}")
}

fn bar(line: &Line, row: usize, scale: f64) -> String {
    let middle = 8.0 + (row + 1) as f64 * ROW;
    let text = |x: f64, anchor, text: &str| {
        let (y, text) = (middle + 4.0, escape(text));
        format!("<text x='{x:.1}' y='{y}' text-anchor='{anchor}'>{text}</text>\n")
    };
    let label = text(LABEL - 8.0, "end", &line.label);
    let Some(value) = line.value else {
        return label + &text(LABEL, "start", "failed");
    };
    let colour = match (row, line.label.starts_with("Enoline")) {
        (0, _) => OURS,
        (_, true) => OUR_OTHERS,
        (_, false) => THEIRS,
    };
    let (top, width) = (middle - 8.0, value.median * scale);
    let (min, max) = (LABEL + value.min * scale, LABEL + value.max * scale);
    let figure = text(max + 6.0, "start", &figure(value.median));
    format!(
        "{label}<rect x='{LABEL}' y='{top}' width='{width:.1}' height='16' fill='{colour}'/>\n\
         <path d='M{min:.1} {middle}H{max:.1}' stroke='{INK}' stroke-width='1.5'/>\n{figure}"
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
