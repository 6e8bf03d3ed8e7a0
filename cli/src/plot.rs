//! Line charts in an SVG file.

use std::path::PathBuf;

use anyhow::Context;
use plotters::{
    coord::{
        Shift,
        ranged1d::{AsRangedCoord, ValueFormatter},
    },
    prelude::*,
};

const CHART_SIZE: (u32, u32) = (640, 400);
/// The most points of one line. More would not show.
const MAX_POINTS: usize = 1000;
/// A [`Means`] has from this many windows to twice as many.
const WINDOWS: usize = 100;
const FONT: &str = "sans-serif";
/// The colours of Okabe and Ito, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(153, 153, 153),
];

#[derive(clap::Args)]
pub struct PlotFile {
    /// Also draw the result in this SVG file
    #[arg(long, value_name = "FILE", value_parser = svg_path)]
    plot: Option<PathBuf>,
}

pub struct Chart {
    title: String,
    /// The labels of the x and y axes.
    labels: [&'static str; 2],
    log_x_base: Option<f64>,
    /// One with no name is left out of the legend.
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

/// The mean in each window of a series of unknown length. Windows widen as it grows.
#[derive(Default)]
pub struct Means {
    sums: Vec<f64>,
    /// A window holds 2 to this power of values.
    doublings: u32,
    count: u64,
}

/// A slip is caught before a long run, and cannot overwrite the trace.
fn svg_path(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    match path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        _ if !text.to_lowercase().ends_with(".svg") => Err("the name must end in .svg".to_owned()),
        Some(folder) if !folder.is_dir() => Err(format!("there is no folder {}", folder.display())),
        _ => Ok(path),
    }
}

impl PlotFile {
    /// Draws the charts in a grid, if a file was asked for.
    pub fn write<C: IntoIterator<Item = Chart>>(
        &self,
        charts: impl FnOnce() -> C,
    ) -> anyhow::Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        let charts = Vec::from_iter(charts());
        let mut svg = String::new();
        let columns = if charts.len() > 6 { 4 } else { charts.len().clamp(1, 2) };
        let rows = charts.len().div_ceil(columns);
        {
            let size = (CHART_SIZE.0 * columns as u32, CHART_SIZE.1 * rows as u32);
            let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            page.fill(&WHITE)?;
            for (chart, area) in charts.iter().zip(page.split_evenly((rows, columns))) {
                chart.draw(&area)?;
            }
            page.present()?;
        }
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Chart {
    pub fn new(title: impl Into<String>, x_label: &'static str, y_label: &'static str) -> Self {
        Self {
            title: title.into(),
            labels: [x_label, y_label],
            log_x_base: None,
            lines: Vec::new(),
        }
    }

    pub fn log_x(self, base: f64) -> Self {
        Self { log_x_base: Some(base), ..self }
    }

    /// The points are in the order of x.
    pub fn line(
        mut self,
        name: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let mut points =
            Vec::from_iter(points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite()));
        if let [(first, _), .., (last, _)] = points[..] {
            let scaled = |x: f64| if self.log_x_base.is_some() { x.ln() } else { x };
            let step = (scaled(last) - scaled(first)) / MAX_POINTS as f64;
            points.dedup_by(|(x, _), (kept, _)| scaled(*x) - scaled(*kept) < step && *x < last);
        }
        self.lines.push((name.into(), points));
        self
    }

    fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.lines.iter().flat_map(|(_, points)| points.iter().copied())
    }

    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>) -> anyhow::Result<()> {
        let first = self.points().map(|(x, _)| x).reduce(f64::min).unwrap_or(1.0);
        let last = self.points().map(|(x, _)| x).fold(first, f64::max);
        let across = first..if last > first { last } else { first + 1.0 };
        match self.log_x_base {
            Some(base) => self.draw_across(area, across.log_scale().base(base)),
            None => self.draw_across(area, across),
        }
    }

    fn draw_across<X>(&self, area: &DrawingArea<SVGBackend, Shift>, across: X) -> anyhow::Result<()>
    where
        X: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let top =
            self.points().map(|(_, y)| y).filter(|&y| y > 0.0).reduce(f64::max).unwrap_or(1.0);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 20))
            .margin(16)
            .margin_right(32)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(across, 0.0..1.05 * top)?;
        let label = |&value: &f64| {
            let scale = 10f64.powi((2.0 - value.log10().floor()).clamp(0.0, 12.0) as i32);
            ((value * scale).round() / scale).to_string()
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .x_labels(8)
            .x_desc(self.labels[0])
            .y_desc(self.labels[1])
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let stroke = colour.stroke_width(2);
            let line = LineSeries::new(points.iter().copied(), stroke)
                .point_size(if points.len() == 1 { 3 } else { 0 });
            let drawn = chart.draw_series(line)?;
            if !name.is_empty() {
                drawn
                    .label(name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], stroke));
            }
        }
        if self.lines.iter().any(|(name, _)| !name.is_empty()) {
            // In the corner that lines which rise or fall leave free.
            let falls = self
                .lines
                .iter()
                .any(|(_, points)| points.last().is_some_and(|&(_, y)| y < top / 2.0));
            chart
                .configure_series_labels()
                .position(if falls {
                    SeriesLabelPosition::UpperRight
                } else {
                    SeriesLabelPosition::LowerRight
                })
                .label_font((FONT, 15))
                .background_style(WHITE.mix(0.85))
                .draw()?;
        }
        Ok(())
    }
}

impl Means {
    pub fn add(&mut self, value: f64) {
        if self.count >> self.doublings == 2 * WINDOWS as u64 {
            self.sums = self.sums.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.doublings += 1;
        }
        let window = (self.count >> self.doublings) as usize;
        self.sums.resize(window + 1, 0.0);
        self.sums[window] += value;
        self.count += 1;
    }

    /// For each window that is full, the count at its end and its mean.
    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        let width = (1u64 << self.doublings) as f64;
        let full = (self.count >> self.doublings) as usize;
        self.sums[..full]
            .iter()
            .zip(1..)
            .map(move |(sum, number)| (f64::from(number) * width, sum / width))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_widen_and_keep_their_means() {
        let mut means = Means::default();
        (0..1001).for_each(|value| means.add(value.into()));
        let points = Vec::from_iter(means.points());
        assert_eq!((points.len(), points[0], points[124]), (125, (8.0, 3.5), (1000.0, 995.5)));
    }
}
