//! A graph as one sorted array of edges, and a search that visits it in order of address.

use std::ops::Range;

use anyhow::Result;
use pagetide::{Pager, Region};

const EDGE: usize = size_of::<u64>();
/// The edges in a 4 KiB page.
const BLOCK: usize = 512;
/// How many vertices ahead of the search their edges are asked for.
const PREFETCH_AHEAD: usize = 64;

/// Edges in the order they were read, each with its source in the high half.
pub struct EdgeBuffer {
    region: Region,
    len: usize,
}

impl EdgeBuffer {
    /// Capacity that stays unused costs neither RAM nor disk.
    pub fn new(pager: &Pager, capacity: usize) -> Result<Self> {
        Ok(Self { region: pager.region(capacity * EDGE)?, len: 0 })
    }

    pub fn push(&mut self, source: u32, target: u32) {
        self.region.view_mut()[self.len] = u64::from(source) << 32 | u64::from(target);
        self.len += 1;
    }

    pub fn into_graph(mut self) -> Graph {
        let edges = &mut self.region.view_mut::<u64>()[..self.len];
        edges.sort_unstable();
        let block_sources = edges.iter().step_by(BLOCK).map(|&edge| source(edge)).collect();
        Graph { sorted: self, block_sources }
    }
}

fn source(edge: u64) -> u32 {
    (edge >> 32) as u32
}

pub struct Graph {
    sorted: EdgeBuffer,
    /// The source of each block's first edge. At a thousandth of the edges' size it stays in RAM,
    /// and tells where a vertex's edges are without touching them.
    block_sources: Vec<u32>,
}

impl Graph {
    pub fn edges(&self) -> &[u64] {
        &self.sorted.region.view()[..self.sorted.len]
    }

    /// The whole blocks of edges that may leave `vertex`.
    fn span(&self, vertex: u32) -> Range<usize> {
        let first = self.block_sources.partition_point(|&source| source < vertex);
        let starting_with_it =
            self.block_sources[first..].iter().take_while(|&&source| source == vertex).count();
        first.saturating_sub(1) * BLOCK..self.sorted.len.min((first + starting_with_it) * BLOCK)
    }

    fn neighbours(&self, vertex: u32) -> impl Iterator<Item = u32> {
        let edges = &self.edges()[self.span(vertex)];
        let first = edges[..edges.len().min(BLOCK)].partition_point(|&edge| source(edge) < vertex);
        edges[first..].iter().take_while(move |&&edge| source(edge) == vertex).map(|&edge| edge as u32)
    }

    /// How many vertices lie at each distance from `start`.
    pub fn level_sizes(&self, pager: &Pager, start: u32) -> Result<Vec<usize>> {
        let mut seen = pager.region(1 << (u32::BITS - 3))?;
        let mut is_new = |vertex: u32| {
            let (byte, bit) = (&mut seen[vertex as usize / 8], 1 << (vertex % 8));
            let is_new = *byte & bit == 0;
            if is_new {
                *byte |= bit;
            }
            is_new
        };
        let mut queue = pager.region((self.sorted.len + 1) * size_of::<u32>())?;
        let mut free = queue.view_mut::<u32>();
        is_new(start);
        free[0] = start;

        let (mut sizes, mut found) = (Vec::new(), 1);
        while found > 0 {
            sizes.push(found);
            let level;
            (level, free) = free.split_at_mut(found);
            // In order, a level reads each page once, and a large one is a scan.
            level.sort_unstable();
            // Read-ahead follows a scan by itself, but cannot guess the pages of a small level.
            let scattered = if level.len() < self.block_sources.len() / 2 { &*level } else { &[] };
            let mut upcoming = scattered.iter().map(|&vertex| self.span(vertex));
            let prefetch =
                |span: Range<usize>| self.sorted.region.prefetch(span.start * EDGE..span.end * EDGE);
            upcoming.by_ref().take(PREFETCH_AHEAD).for_each(prefetch);
            found = 0;
            for &vertex in &*level {
                upcoming.by_ref().take(1).for_each(prefetch);
                for neighbour in self.neighbours(vertex).filter(|&neighbour| is_new(neighbour)) {
                    free[found] = neighbour;
                    found += 1;
                }
            }
        }
        Ok(sizes)
    }
}
