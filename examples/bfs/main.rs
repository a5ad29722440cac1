//! Breadth-first search over an edge list larger than the budget.
//!
//! ```text
//! cargo run --release --example bfs -- graph.txt --generate 60000000    # write a random graph first
//! cargo run --release --example bfs -- soc-LiveJournal1.txt --from 0    # a graph in SNAP's format
//! ```

#[path = "../common/mod.rs"]
mod common;
mod edge_list;
mod graph;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use pagetide::{FileMode, Pager};

use crate::common::{PagerOptions, phase, summary};
use crate::graph::{EdgeBuffer, Graph};

/// Counts the vertices at each distance from one vertex of a graph, within a memory budget.
#[derive(Parser)]
struct Options {
    /// An edge list: a source and a target number on each line
    file: PathBuf,
    /// First write a random graph with this many edges to the file, which must not exist
    #[arg(long, value_name = "EDGES", value_parser = clap::value_parser!(u64).range(1..))]
    generate: Option<u64>,
    /// The vertex to start from [default: the source of the first edge]
    #[arg(long, value_name = "VERTEX")]
    from: Option<u32>,
    /// Follow edges in both directions
    #[arg(long)]
    undirected: bool,
    #[command(flatten)]
    pager: PagerOptions,
}

/// The graph in the file, and the vertex to start from.
fn load(pager: &Pager, path: &Path, from: Option<u32>, undirected: bool) -> Result<(Graph, u32)> {
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    // SAFETY: nothing is meant to change the file while it is being read.
    let text = unsafe { pager.map_file(&File::open(path)?, FileMode::ReadOnly)? };
    let directions = 1 + usize::from(undirected);
    let mut edges = EdgeBuffer::new(pager, edge_list::most_edges(text.len()) * directions)?;
    let (mut start, mut start_exists) = (from, false);
    phase(pager, "reading", || {
        edge_list::parse(&text, |source, target| {
            start_exists |= [source, target].contains(start.get_or_insert(source));
            edges.push(source, target);
            if undirected {
                edges.push(target, source);
            }
        })
    })?;
    drop(text);
    let start = start.context("it has no edges")?;
    ensure!(start_exists, "it has no vertex {start}: choose another with --from");
    Ok((phase(pager, "sorting edges", || edges.into_graph()), start))
}

fn run(options: Options) -> Result<()> {
    let (pager, path) = (options.pager.build()?, &options.file);
    if let Some(edges) = options.generate {
        phase(&pager, "generating", || edge_list::generate(File::create_new(path)?, edges))
            .with_context(|| format!("cannot create {}", path.display()))?;
    }
    let began = Instant::now();
    let (graph, start) = load(&pager, path, options.from, options.undirected)
        .with_context(|| format!("cannot search {}", path.display()))?;
    let levels = phase(&pager, "searching", || graph.level_sizes(&pager, start))?;

    let mut out = io::stdout().lock();
    writeln!(out, "distance  vertices")?;
    for (distance, vertices) in levels.iter().enumerate() {
        writeln!(out, "{distance:>8}  {vertices:>8}")?;
    }
    let reached: usize = levels.iter().sum();
    writeln!(out, "reached {reached} vertices from {start} in a graph of {} edges", graph.edges().len())?;
    Ok(writeln!(io::stderr(), "{}", summary(&pager, options.pager.budget, began))?)
}

fn main() -> ExitCode {
    common::exit_code("bfs", run(Options::parse()))
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;
    use crate::common::with_pager;

    #[test]
    fn agrees_with_a_search_in_ordinary_memory() {
        with_pager(8 << 20, |pager| {
            let file = tempfile::NamedTempFile::new().unwrap();
            edge_list::generate(file.as_file(), 1_500_000).unwrap();
            let (graph, start) = load(pager, file.path(), None, false).unwrap();

            let mut neighbours = HashMap::<u32, Vec<u32>>::new();
            for line in fs::read_to_string(&file).unwrap().lines().filter(|line| !line.starts_with('#')) {
                let (source, target) = line.split_once('\t').unwrap();
                neighbours.entry(source.parse().unwrap()).or_default().push(target.parse().unwrap());
            }
            let (mut seen, mut level, mut expected) = (HashSet::from([start]), vec![start], Vec::new());
            while !level.is_empty() {
                expected.push(level.len());
                let next = level.iter().filter_map(|vertex| neighbours.get(vertex)).flatten();
                level = next.copied().filter(|&vertex| seen.insert(vertex)).collect();
            }
            assert!(expected.len() > 3);
            assert_eq!(graph.level_sizes(pager, start).unwrap(), expected);
            assert!(pager.stats().bytes_written > 0);
        });
    }

    #[test]
    fn direction_and_start_are_honoured() {
        with_pager(8 << 20, |pager| {
            let file = tempfile::NamedTempFile::new().unwrap();
            fs::write(&file, "1 2\n2 4294967295\n0 2").unwrap();
            let levels = |from, undirected| {
                let (graph, start) = load(pager, file.path(), from, undirected)?;
                graph.level_sizes(pager, start)
            };
            assert_eq!(levels(None, false).unwrap(), [1, 1, 1]);
            assert_eq!(levels(Some(u32::MAX), false).unwrap(), [1]);
            assert_eq!(levels(Some(u32::MAX), true).unwrap(), [1, 1, 2]);
            assert!(levels(Some(7), false).unwrap_err().to_string().contains("no vertex 7"));
        });
    }
}
