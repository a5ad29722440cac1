//! The report with plots.

use anyhow::Result;

use super::results::RowResult;
use super::summary::Summary;
use super::sweep::Sweep;
use super::text;
use crate::report::{Axis, Plot, Report};

pub fn report(summary: &Summary) -> Result<Report> {
    let mut report = Report::new("pagetide benchmark");
    paragraphs(&mut report, text::introduction(&summary.machine, &summary.settings));
    report.heading("Targets");
    if let Some(table) = text::verdict_table(&summary.rows) {
        report.table(&table);
    }
    paragraphs(&mut report, text::conclusion(summary));

    for result in &summary.rows {
        report.heading(&text::title(result, &summary.settings.setup));
        report.plot(&speeds(result))?.table(&text::row_table(result));
        paragraphs(&mut report, text::row_notes(result));
    }
    for sweep in &summary.sweeps {
        report.heading(&format!("Sweep of {}", sweep.sweep));
        for points in sweep.by_row() {
            report.plot(&curves(sweep.sweep, &points))?.table(&text::sweep_table(sweep, &points));
        }
        paragraphs(&mut report, text::sweep_notes(sweep));
    }
    Ok(report)
}

fn paragraphs(report: &mut Report, texts: impl IntoIterator<Item = String>) {
    for text in texts {
        report.paragraph(&text);
    }
}

fn speeds(result: &RowResult) -> Plot {
    let (divisor, unit) = text::rate_unit(result.row);
    let systems = result.systems.iter();
    Plot::bars(result.row.to_string(), systems.clone().map(|system| system.system), Axis::linear(unit))
        .bar("", systems.map(|system| system.median.rate / divisor))
}

fn curves(sweep: Sweep, points: &[(usize, &RowResult)]) -> Plot {
    let first = points[0].1;
    let (divisor, unit) = text::rate_unit(first.row);
    let (step, label) = match sweep {
        Sweep::PageSize => (1 << 10, "page size, KiB"),
        Sweep::Budget => (1 << 20, "budget, MiB"),
        Sweep::Threads => (1, "threads"),
        Sweep::Scale => (1 << 20, "data, MiB"),
    };
    let plot = Plot::new(first.row.to_string(), Axis::log(label), Axis::linear(unit));
    first.systems.iter().map(|result| result.system).fold(plot, |plot, system| {
        let point = |&(value, row): &(usize, &RowResult)| {
            Some((value as f64 / f64::from(step), row.rate(system)? / divisor))
        };
        plot.line(system.to_string(), points.iter().filter_map(point))
    })
}
