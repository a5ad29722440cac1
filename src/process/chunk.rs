//! Chooses how much a fault opens. More spares faults, and less spares audits.

use std::ops::Range;

use super::address_space::MmapGuard;
use super::gates::Gate;
use super::unpageable;
use crate::base::tuning::{
    CHUNK_SHARE, COPY_CHUNK_SHARE, HOLE_SHARE, LEAST_CHUNK, LEAST_COPY_CHUNK, MOST_CHUNKS, SCARCE_SHARE,
    USUAL_CHUNK,
};
use crate::base::within;
use crate::credit::Balance;
use crate::sys::memory::page_size;

/// For a write at `address`, where a gate is closed.
pub(super) fn around(guard: &MmapGuard<'_>, address: usize, balance: &Balance) -> Range<usize> {
    let gates = guard.gates();
    let (run, gate) = gates.at(address).expect("it has a gate");
    let bounds = guard.vmas().bounds(address).expect("only VMAs have gates");
    let surplus = balance.surplus().max(0) as usize;
    let available = guard.pager().map_or(surplus / CHUNK_SHARE, |pager| pager.most_young());
    let largest = available.clamp(LEAST_CHUNK, USUAL_CHUNK.max(balance.room / MOST_CHUNKS));
    let is_scarce = surplus < balance.room / SCARCE_SHARE;
    let aligned = |len: usize| {
        let len = 1 << len.ilog2();
        address / len * len..address / len * len + len
    };
    let chunk = match gate {
        _ if guard.vmas().at(address).is_some_and(|vma| !vma.is_young()) => {
            aligned(unpageable::chunk_size(guard, &bounds))
        }
        // These cost nothing, and their neighbours have been closed for good reason unless they cost little.
        Gate::Own if run.len() >= LEAST_CHUNK || gates.cost(&aligned(LEAST_CHUNK)) > LEAST_CHUNK / 2 => run,
        Gate::Own => aligned(LEAST_CHUNK),
        _ if guard.pager().is_some() => aligned(largest),
        Gate::Shared => aligned((gates.charged() / COPY_CHUNK_SHARE).clamp(LEAST_COPY_CHUNK, largest)),
        _ => {
            let len = (largest >> guard.sparseness)
                .max(2 * stream_before(guard, address))
                .clamp(page_size(), largest);
            // A buffer grows into its hole from one end. A table that is filled at random will soon want all of it.
            let is_at_edge = address - run.start < page_size() || run.end - address <= page_size();
            if is_scarce && is_at_edge && run.len() / HOLE_SHARE < len {
                within(&aligned(page_size().max(run.len() / HOLE_SHARE)), &run)
            } else {
                aligned(len)
            }
        }
    };
    within(&chunk, &bounds)
}

/// The length of the open run that ends or begins beside the page at `address`, as it does for one who writes in order.
fn stream_before(guard: &MmapGuard<'_>, address: usize) -> usize {
    let neighbours =
        [address - page_size(), address + page_size()].into_iter().filter_map(|it| guard.gates().at(it));
    neighbours.filter(|(_, gate)| !gate.is_closed()).map(|(run, _)| run.len()).max().unwrap_or(0)
}
