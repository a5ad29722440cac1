//! The slot allocator, on an empty and on a fragmented file.
#![allow(missing_docs)]

use criterion::{Criterion, criterion_group, criterion_main};
use swapfile::Slots;

fn churn(criterion: &mut Criterion) {
    for (name, longest) in [("pages", 1), ("mixed runs", 512)] {
        let mut random = fastrand::Rng::with_seed(1);
        let mut slots = Slots::default();
        let mut held: Vec<_> =
            (0..100_000).map(|_| slots.allocate(random.u32(1..=longest)).unwrap()).collect();
        random.shuffle(&mut held);
        held.drain(50_000..).for_each(|run| slots.free(run));
        criterion.bench_function(&format!("slots/free and allocate {name}"), |bencher| {
            bencher.iter(|| {
                let index = random.usize(..held.len());
                let new = slots.allocate(random.u32(1..=longest)).unwrap();
                slots.free(std::mem::replace(&mut held[index], new));
            });
        });
    }
}

criterion_group!(benches, churn);
criterion_main!(benches);
