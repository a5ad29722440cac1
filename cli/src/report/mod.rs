//! Self-contained HTML reports: text, tables and inline SVG plots, with no script and nothing to fetch.

mod plot;
mod scale;
mod table;

use std::path::Path;

use anyhow::{Context, Result};
use html_escape::encode_text;

pub use plot::Plot;
pub use scale::Axis;
pub use table::Table;

const STYLE: &str = include_str!("style.css");

/// A page, built from top to bottom. Every string given to it is shown as text, never as markup.
pub struct Report {
    title: String,
    body: String,
    first_plot: Option<String>,
}

impl Report {
    pub fn new(title: &str) -> Self {
        Self { title: encode_text(title).into_owned(), body: String::new(), first_plot: None }
    }

    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.body += &element("h2", text);
        self
    }

    pub fn paragraph(&mut self, text: &str) -> &mut Self {
        self.body += &element("p", text);
        self
    }

    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.body += &table.to_html();
        self
    }

    pub fn plot(&mut self, plot: &Plot) -> Result<&mut Self> {
        let svg = plot.to_svg()?;
        self.body += &format!("<figure>{svg}</figure>\n");
        self.first_plot.get_or_insert(svg);
        Ok(self)
    }

    pub fn to_html(&self) -> String {
        let Self { title, body, .. } = self;
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }

    /// Writes the page or, if `path` ends in `.svg`, its first plot alone.
    pub fn save(&self, path: &Path) -> Result<()> {
        let contents = match path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            true => self
                .first_plot
                .clone()
                .context("this report has no plot to save as SVG: name an .html file")?,
            false => self.to_html(),
        };
        std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
    }
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", encode_text(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_becomes_markup() {
        let name = "<script>&";
        let mut table = Table::new([name]);
        table.row([name]);
        let lines = Plot::new(name, Axis::log(name), Axis::linear(name)).line(name, [(1.0, 2.0)]);
        let bars = Plot::bars(name, [name], Axis::linear(name)).bar(name, [1.0]);
        let mut report = Report::new(name);
        report.heading(name).paragraph(name).table(&table).plot(&lines).unwrap().plot(&bars).unwrap();
        let html = report.to_html();
        assert!(!html.contains("<script"));
        assert_eq!(html.matches("&lt;script&gt;&amp;").count(), 14);
    }

    #[test]
    fn points_that_cannot_be_drawn_are_left_out() {
        let points = [(0.0, 1.0), (1.0, f64::NAN), (f64::INFINITY, 1.0), (2.0, 5.0)];
        let circles = |points: &[(f64, f64)]| {
            let plot = Plot::new("", Axis::log("x"), Axis::log("y")).scatter("", points.iter().copied());
            plot.to_svg().unwrap().matches("<circle").count()
        };
        assert_eq!((circles(&points), circles(&[])), (1, 0));
    }
}
