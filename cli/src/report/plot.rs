//! Line, scatter and bar plots, drawn as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::scale::{Axis, Scale, short_number};

const WIDTH: u32 = 920;
const HEIGHT: u32 = 420;
/// The height of the title and the horizontal axis together.
const FRAME_HEIGHT: u32 = 100;
const ROW_HEIGHT: u32 = 20;
const FONT: (&str, u32) = ("sans-serif", 16);
/// A generous guess: the font is the viewer's, so text cannot be measured.
const CHARACTER_WIDTH: u32 = 8;
/// A line with more points than this is drawn without markers.
const MOST_MARKERS: usize = 40;
/// Okabe and Ito's colours, which colour-blind readers can tell apart, then two more. Later series
/// reuse them with dashes.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 34, 85),
    RGBColor(140, 140, 140),
];

type Point = (f64, f64);
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Scale, Scale>>;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Line,
    Scatter,
    Bar,
}

struct Series {
    name: String,
    mark: Mark,
    points: Vec<Point>,
}

/// A plot of one or more series. A series with an empty name stays out of the legend, and a point
/// that is not finite is not drawn.
pub struct Plot {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

impl Plot {
    /// A plot for [`line`](Self::line) and [`scatter`](Self::scatter).
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), x, y, series: Vec::new() }
    }

    /// A plot for [`bar`](Self::bar), with one group of horizontal bars for each category.
    pub fn bars(
        title: impl Into<String>,
        categories: impl IntoIterator<Item = impl ToString>,
        value: Axis,
    ) -> Self {
        Self::new(title, value, Axis::of_categories(categories.into_iter().map(|c| c.to_string()).collect()))
    }

    pub fn line(self, name: impl Into<String>, points: impl IntoIterator<Item = Point>) -> Self {
        self.with(name.into(), Mark::Line, points)
    }

    pub fn scatter(self, name: impl Into<String>, points: impl IntoIterator<Item = Point>) -> Self {
        self.with(name.into(), Mark::Scatter, points)
    }

    /// Adds a bar to each group: `values` are in the order of the categories, with NaN for none.
    pub fn bar(self, name: impl Into<String>, values: impl IntoIterator<Item = f64>) -> Self {
        self.with(
            name.into(),
            Mark::Bar,
            values.into_iter().zip(0..).map(|(value, row)| (value, -row as f64)),
        )
    }

    fn with(mut self, name: String, mark: Mark, points: impl IntoIterator<Item = Point>) -> Self {
        let points = points.into_iter().filter(|&(x, y)| self.x.can_show(x) && self.y.can_show(y)).collect();
        self.series.push(Series { name, mark, points });
        self
    }

    pub fn to_svg(&self) -> Result<String> {
        let series = self.series.len() as u32;
        let height = match self.y.categories() {
            Some(names) => FRAME_HEIGHT + names.len().max(2) as u32 * (series * ROW_HEIGHT + 6),
            None => HEIGHT.max(FRAME_HEIGHT + series * ROW_HEIGHT),
        };
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area())?;
        // XML cannot hold control characters, even escaped.
        Ok(svg.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}"))
    }

    fn draw(&self, canvas: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        canvas.fill(&WHITE)?;
        let legend_width = text_width(self.series.iter().map(|series| &series.name)) + 40;
        let (area, legend) = canvas.split_horizontally(WIDTH - legend_width);
        let points = || self.series.iter().flat_map(|series| &series.points);
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT.0, 20))
            .margin(12)
            .x_label_area_size(46)
            .y_label_area_size(self.y.categories().map_or(68, |names| text_width(names.iter()) + 12))
            .build_cartesian_2d(self.x.fit(points().map(|p| p.0)), self.y.fit(points().map(|p| p.1)))?;
        let mut mesh = chart.configure_mesh();
        if self.y.categories().is_some() {
            mesh.disable_y_mesh();
        }
        mesh.max_light_lines(0).light_line_style(TRANSPARENT).bold_line_style(BLACK.mix(0.1));
        mesh.label_style(FONT).x_desc(&self.x.label).y_desc(&self.y.label).draw()?;
        for index in 0..self.series.len() {
            self.draw_series(&mut chart, index)?;
        }
        self.draw_legend(&legend)
    }

    fn draw_series(&self, chart: &mut Chart, index: usize) -> Result<()> {
        let Series { mark, points, .. } = &self.series[index];
        let (colour, dashed) = look(index);
        let dots = |radius: u32| points.iter().map(move |&point| Circle::new(point, radius, colour.filled()));
        match mark {
            Mark::Scatter => {
                chart.draw_series(dots(4))?;
            }
            Mark::Line => {
                let stroke = colour.stroke_width(2);
                if dashed {
                    chart.draw_series(DashedLineSeries::new(points.clone(), 6, 4, stroke))?;
                } else {
                    chart.draw_series(LineSeries::new(points.clone(), stroke))?;
                }
                if points.len() <= MOST_MARKERS {
                    chart.draw_series(dots(3))?;
                }
            }
            Mark::Bar => {
                let thickness = 0.8 / self.series.len() as f64;
                let base = chart.x_range().start.max(0.0);
                for &(value, row) in points {
                    let top = row + 0.4 - thickness * index as f64;
                    let bar = Rectangle::new([(base, top), (value, top - thickness)], colour.filled());
                    let label = Text::new(short_number(value), (4, 0), left_aligned());
                    chart.plotting_area().draw(&bar)?;
                    chart
                        .plotting_area()
                        .draw(&(EmptyElement::at((value, top - thickness / 2.0)) + label))?;
                }
            }
        }
        Ok(())
    }

    /// The legend has an area of its own, so that it hides no data.
    fn draw_legend(&self, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        let named = self.series.iter().enumerate().filter(|(_, series)| !series.name.is_empty());
        for ((index, series), y) in named.zip((48..).step_by(ROW_HEIGHT as usize)) {
            let (colour, dashed) = look(index);
            let patch = |x: [i32; 2], half: i32| {
                Rectangle::new([(x[0], y - half), (x[1], y + half)], colour.filled())
            };
            match series.mark {
                Mark::Scatter => area.draw(&Circle::new((10, y), 4, colour.filled()))?,
                Mark::Bar => area.draw(&patch([4, 16], 6))?,
                Mark::Line if dashed => area.draw(&patch([0, 8], 1)).and(area.draw(&patch([12, 20], 1)))?,
                Mark::Line => area.draw(&patch([0, 20], 1))?,
            }
            area.draw_text(&series.name, &left_aligned(), (26, y))?;
        }
        Ok(())
    }
}

/// The colour of a series, and whether its line is dashed.
fn look(index: usize) -> (RGBColor, bool) {
    (COLOURS[index % COLOURS.len()], index / COLOURS.len() % 2 == 1)
}

fn left_aligned() -> TextStyle<'static> {
    TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center))
}

/// Room for the longest of `names`, within reason.
fn text_width<'a>(names: impl Iterator<Item = &'a String>) -> u32 {
    names.map(|name| name.chars().count().min(36) as u32).max().unwrap_or(0) * CHARACTER_WIDTH
}
