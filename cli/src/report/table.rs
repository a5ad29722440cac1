//! A table that prints as aligned text and goes into a report as HTML.

use std::fmt;

use html_escape::encode_text;

/// Rows of text under a header. Columns of numbers are aligned to the right.
pub struct Table {
    /// The header comes first, and every row is as long as it.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { rows: vec![header.into_iter().map(|cell| cell.to_string()).collect()] }
    }

    /// Adds a row. Cells missing from its end are left empty.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) -> &mut Self {
        let mut row: Vec<_> = cells.into_iter().map(|cell| cell.to_string()).collect();
        row.resize(self.rows[0].len(), String::new());
        self.rows.push(row);
        self
    }

    /// For each column, whether it holds numbers.
    fn numeric_columns(&self) -> Vec<bool> {
        let is_number = |cell: &str| {
            let unsigned = cell.trim_start_matches(['-', '+']);
            unsigned.is_empty() || unsigned.starts_with(|c: char| c.is_ascii_digit())
        };
        let is_numeric = |column: usize| self.rows[1..].iter().all(|row| is_number(&row[column]));
        (0..self.rows[0].len()).map(is_numeric).collect()
    }

    pub(super) fn to_html(&self) -> String {
        let numeric = self.numeric_columns();
        let mut html = String::from("<div class=\"table\"><table>\n");
        for (index, row) in self.rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            html += "<tr>";
            for (cell, &numeric) in row.iter().zip(&numeric) {
                let class = if numeric { " class=\"number\"" } else { "" };
                html += &format!("<{tag}{class}>{}</{tag}>", encode_text(cell));
            }
            html += "</tr>\n";
        }
        html + "</table></div>\n"
    }
}

/// Every line ends with a newline.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let numeric = self.numeric_columns();
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..numeric.len()).filter_map(width).collect();
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, &width), &numeric) in row.iter().zip(&widths).zip(&numeric) {
                line += &if numeric { format!("{cell:>width$}  ") } else { format!("{cell:<width$}  ") };
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
