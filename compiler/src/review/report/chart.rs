//! Draws the decisions over time as stacked bars in SVG. The chart contains no text from a log.

use super::overview::{label, outcomes};
use super::summary::Summary;
use super::timeline::{Interval, Series};
use super::units;
use crate::review::audit_line::Outcome;

const WIDTH: f64 = 1100.0;
const HEIGHT: f64 = 220.0;
/// The edges of the area that the bars are in. The labels are outside it.
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 36.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 26.0;
const MAX_BAR_SPACING: f64 = 60.0;
/// One block among a million allowed connections must still be visible.
const MIN_BAR_HEIGHT: f64 = 2.0;
const MIN_LABEL_SPACING: f64 = 110.0;

/// Returns the CSS class that colours the outcome or the total with this label.
pub fn class(label: &str) -> String {
    label.to_lowercase().replace(' ', "-")
}

/// Returns the chart's section, or nothing if no line has a time.
pub fn render(summary: &Summary) -> String {
    let (series, outcomes) = (&summary.timeline, outcomes(summary).collect::<Vec<_>>());
    let Some(highest) = series.intervals.iter().map(|interval| interval.decisions.total()).max() else {
        return String::new();
    };
    let grid_step = grid_step(highest);
    let grid_lines = highest.div_ceil(grid_step).max(1);
    let scale = (BOTTOM - TOP) / (grid_lines as f64 * grid_step as f64);
    let spacing = ((RIGHT - LEFT) / series.intervals.len() as f64).min(MAX_BAR_SPACING);

    let mut svg = String::new();
    for value in (0..=grid_lines).map(|line| line.saturating_mul(grid_step)) {
        let y = BOTTOM - value as f64 * scale;
        svg += &format!("<line x1=\"{LEFT}\" x2=\"{RIGHT}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/>");
        svg +=
            &format!("<text class=\"y\" x=\"{}\" y=\"{:.1}\">{}</text>\n", LEFT - 8.0, y + 4.0, units::number(value));
    }
    let label_step = label_step(series, spacing);
    for (index, interval) in series.intervals.iter().enumerate() {
        let x = LEFT + index as f64 * spacing;
        svg += &bar(interval, &outcomes, x, spacing, scale);
        if series.intervals.len() == 1 || interval.start.as_second() % label_step == 0 {
            let time = interval.start.strftime(time_format(series.step_seconds));
            svg += &format!("<text x=\"{:.1}\" y=\"{}\">{time}</text>\n", x + spacing / 2.0, HEIGHT - 6.0);
        }
    }
    let key = |outcome: &Outcome| format!("<li class=\"{}\">{}</li>", class(label(*outcome)), label(*outcome));
    let (legend, step) =
        (outcomes.iter().map(key).collect::<String>(), units::duration(series.step_seconds.unsigned_abs()));
    format!(
        "<section>\n<h2>Decisions over time</h2>\n<ul>{legend}<li>Each bar is {step}. Times are in UTC.</li></ul>\n\
        <svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"Decisions over time\">\n{svg}</svg>\n\
        </section>\n"
    )
}

/// Draws one interval, with its numbers as a tooltip.
fn bar(interval: &Interval, outcomes: &[Outcome], x: f64, spacing: f64, scale: f64) -> String {
    let (mut tooltip, mut rectangles, mut y) = (units::time(interval.start), String::new(), BOTTOM);
    for (label, count) in outcomes.iter().map(|outcome| (label(*outcome), interval.decisions.of(*outcome))) {
        tooltip += &format!("\n{label}: {}", units::number(count));
        if count > 0 {
            let (height, width) = ((count as f64 * scale).max(MIN_BAR_HEIGHT), spacing * 0.8);
            y -= height;
            rectangles += &format!(
                "<rect class=\"{}\" x=\"{:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\"/>",
                class(label),
                x + spacing * 0.1
            );
        }
    }
    format!("<g><title>{tooltip}</title>{rectangles}</g>\n")
}

/// Returns a round distance between grid lines, so that at most five of them reach `highest`.
fn grid_step(highest: u64) -> u64 {
    let mut round_numbers = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    round_numbers.find(|step| highest.div_ceil(*step) <= 5).unwrap_or(u64::MAX)
}

/// Returns the seconds between two labels, so that they fall on round times and do not overlap.
fn label_step(series: &Series, spacing: f64) -> i64 {
    let bars = [2, 4, 12, 20].into_iter().find(|bars| f64::from(*bars) * spacing >= MIN_LABEL_SPACING).unwrap_or(20);
    series.step_seconds * i64::from(bars)
}

fn time_format(step_seconds: i64) -> &'static str {
    match step_seconds {
        ..60 => "%H:%M:%S",
        60..86_400 => "%b %-d %H:%M",
        _ => "%Y-%m-%d",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grid_lines_are_at_round_numbers() {
        assert_eq!([0, 5, 6, 11, 2600, u64::MAX].map(grid_step), [1, 1, 2, 5, 1000, 5_000_000_000_000_000_000]);
    }
}
