//! Edge lists as the Stanford Network Analysis Project (SNAP) publishes them: `#` comments, then a
//! source and a target on each line. Commas, a line of column names and further columns are accepted.

use std::io::{self, BufWriter, Write};

use anyhow::{Result, bail, ensure};

const AVERAGE_DEGREE: u64 = 16;

/// The most edges that `len` bytes can hold, at four bytes for `0 1` and its newline.
pub fn most_edges(len: usize) -> usize {
    len / 4 + 1
}

/// Calls `edge` with the source and target of each edge in `text`.
pub fn parse(text: &[u8], mut edge: impl FnMut(u32, u32)) -> Result<()> {
    let mut rest = match text {
        [0x1f, 0x8b, ..] => bail!("it is compressed: unpack it with gunzip"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            bail!("it is in UTF-16: convert it with iconv -f UTF-16 -t UTF-8")
        }
        _ if text.starts_with(b"%%MatrixMarket") => {
            bail!("it is a matrix: remove its banner and its line of sizes")
        }
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest,
    };
    let (mut line_number, mut may_be_header) = (0u64, true);
    while !rest.is_empty() {
        let (line, after) = rest.split_at(memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
        rest = after.strip_prefix(b"\r\n").or(after.get(1..)).unwrap_or_default();
        line_number += 1;

        let mut fields =
            line.split(|byte| matches!(byte, b' ' | b'\t' | b',' | b';')).filter(|field| !field.is_empty());
        let (source, target) = match (fields.next(), fields.next()) {
            (None | Some([b'#' | b'%', ..]), _) => continue,
            (Some(source), target) => (source, target.unwrap_or_default()),
        };
        let is_name =
            |field: &[u8]| field.iter().find(|&&byte| byte != b'"').is_some_and(u8::is_ascii_alphabetic);
        match (vertex(source), vertex(target)) {
            (Some(source), Some(target)) => edge(source, target),
            _ if may_be_header && is_name(source) && is_name(target) => ensure!(
                !names_a_target(source),
                "its first column holds the targets: swap the columns, or remove the names to keep this order"
            ),
            _ => bail!(
                "line {line_number} is {:?}, but an edge is two whole numbers from 0 to {}; start a comment with #",
                String::from_utf8_lossy(&line[..line.len().min(60)]),
                u32::MAX
            ),
        }
        may_be_header = false;
    }
    Ok(())
}

fn names_a_target(column: &[u8]) -> bool {
    let name = String::from_utf8_lossy(column).trim_matches('"').to_lowercase();
    ["to", "tonodeid", "target", "dst", "destination"].contains(&name.as_str())
}

fn vertex(field: &[u8]) -> Option<u32> {
    let ([b'"', digits @ .., b'"'] | digits) = field;
    let push = |number: u32, &byte: &u8| number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?);
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

/// Writes a random graph in no particular order. As in real networks, a few vertices have many edges.
pub fn generate(out: impl Write, edges: u64) -> io::Result<()> {
    let vertices = edges.div_ceil(AVERAGE_DEGREE).min(u32::MAX.into());
    let mut random = fastrand::Rng::with_seed(edges);
    let mut skewed = || (random.f64().powi(2) * vertices as f64) as u32;
    let mut out = BufWriter::with_capacity(1 << 20, out);
    writeln!(out, "# Directed random graph\n# Nodes: {vertices} Edges: {edges}\n# FromNodeId\tToNodeId")?;
    for _ in 0..edges {
        writeln!(out, "{}\t{}", skewed(), skewed())?;
    }
    out.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edges(text: &[u8]) -> Result<Vec<(u32, u32)>> {
        let mut edges = Vec::new();
        parse(text, |source, target| edges.push((source, target))).map(|()| edges)
    }

    #[test]
    fn reads_the_usual_spellings() {
        for text in ["# a\n1\t2\n30\t4\n", "\u{feff}1 2\r\n\r\n 30  4", "from,to\r1,2,0.5\r\"30\",\"4\",1\r"]
        {
            assert_eq!(edges(text.as_bytes()).unwrap(), [(1, 2), (30, 4)], "{text:?}");
        }
    }

    #[test]
    fn names_the_line_that_is_not_an_edge() {
        for line in ["3", "3 x", "-3 4", "3.5 4", "3 4294967296", "from to"] {
            let error = edges(format!("1 2\r\n{line}\n").as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with(&format!("line 2 is {line:?}")), "{error}");
        }
        assert!(edges(b"\x1f\x8b\x08").unwrap_err().to_string().contains("gunzip"));
        assert!(edges(b"Target,Source\n1,2").unwrap_err().to_string().contains("swap the columns"));
    }
}
