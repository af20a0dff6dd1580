//! Plots against the flood's rate, as SVG.

use std::error::Error;

use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use super::{Report, Step, duration, grouped};

/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];
const FONT: (&str, u32) = ("sans-serif", 17);

/// A line's name, and its points.
pub type Series = (String, Vec<(f64, f64)>);

impl Report {
    pub(super) fn series(&self, name: &str, value: impl Fn(&Step) -> Option<f64>) -> Series {
        let mut points: Vec<_> =
            self.steps.iter().filter_map(|step| Some((step.offered_rate, value(step)?))).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        (name.into(), points)
    }
}

/// How many emergency INVITEs arrived at the first try, with a line for each report.
pub fn success_plot(reports: &[Report]) -> String {
    let first_try = |step: &Step| {
        let calls = &step.emergency_invites;
        (calls.sent > 0).then(|| calls.percent(calls.first_try))
    };
    let series: Vec<_> = reports.iter().map(|report| report.series(&report.label, first_try)).collect();
    percentages("Emergency INVITEs that arrive at the first try", &series)
}

pub fn percentages(title: &str, series: &[Series]) -> String {
    draw(title, series, 0.0..104.0, &|percent| format!("{percent:.0}%"), SeriesLabelPosition::LowerLeft)
}

pub fn latencies(title: &str, series: &[Series]) -> String {
    let values = || series.iter().flat_map(|(_, points)| points).map(|point| point.1);
    let range = values().fold(0.1, f64::min).max(1e-3) / 2.0..values().fold(1.0, f64::max) * 2.0;
    draw(title, series, range.log_scale(), &|&ms| duration(ms), SeriesLabelPosition::UpperLeft)
}

fn draw<Y>(
    title: &str,
    series: &[Series],
    y: Y,
    label: &dyn Fn(&f64) -> String,
    legend: SeriesLabelPosition,
) -> String
where
    Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
{
    let mut svg = String::new();
    let widest = series.iter().flat_map(|(_, points)| points).map(|point| point.0).fold(10.0, f64::max);
    let paint = |svg| -> Result<(), Box<dyn Error>> {
        let area = SVGBackend::with_string(svg, (760, 380)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(title, (FONT.0, 22))
            .margin(12)
            .margin_right(32)
            .x_label_area_size(48)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..widest.min(1e12) * 1.03, y)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(FONT)
            .x_labels(8)
            .y_labels(6)
            .x_desc("flood, packets a second")
            .x_label_formatter(&|&rate| grouped(rate))
            .y_label_formatter(label)
            .draw()?;
        let drawn = series.iter().filter(|(_, points)| !points.is_empty());
        for ((name, points), colour) in drawn.zip(COLOURS.into_iter().cycle()) {
            let line = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(points.iter().copied(), line).point_size(3))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], line));
        }
        chart.configure_series_labels().position(legend).label_font(FONT).draw()?;
        Ok(area.present()?)
    };
    paint(&mut svg).expect("drawing into a string cannot fail");
    svg
}
