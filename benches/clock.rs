//! The cost of one call to a policy, with few and with many pages listed.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use pagetide::policy::{self, PageId, Policy};

const POLICIES: [&str; 5] = ["clock", "clock-dirty", "lru", "arc", "adaptive"];
const SIZES: [u64; 2] = [1 << 10, 1 << 20];

fn admit(policy: &mut dyn Policy, page: u64, dirty: bool) {
    policy.insert(PageId::new(page));
    if dirty {
        policy.set_dirty(PageId::new(page), true);
    }
}

fn filled(name: &str, pages: u64, dirty: bool) -> Box<dyn Policy> {
    let mut policy = policy::by_name(name).expect("a built-in policy");
    policy.resize(pages as usize);
    (0..pages).for_each(|page| admit(&mut *policy, page, dirty));
    policy
}

fn touch(criterion: &mut Criterion, name: &str, pages: u64) {
    let mut policy = filled(name, pages, false);
    let mut random = fastrand::Rng::with_seed(1);
    criterion.bench_with_input(
        BenchmarkId::new(format!("touch/{name}"), pages),
        &pages,
        |bencher, &pages| {
            bencher.iter(|| policy.touch(PageId::new(random.u64(0..pages))));
        },
    );
}

/// One eviction and one insertion. With every page dirty, a textbook clock would circle each time.
fn replace(criterion: &mut Criterion, name: &str, pages: u64, dirty: bool) {
    let mut policy = filled(name, pages, dirty);
    let mut next = pages;
    let kind = if dirty { "dirty" } else { "clean" };
    criterion.bench_function(&format!("replace-{kind}/{name}/{pages}"), |bencher| {
        bencher.iter(|| {
            let victim = policy.victim().expect("pages are listed");
            policy.evicted(black_box(victim));
            admit(&mut *policy, next, dirty);
            next += 1;
        });
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for pages in SIZES {
        for name in POLICIES {
            touch(&mut criterion, name, pages);
            replace(&mut criterion, name, pages, false);
        }
        replace(&mut criterion, "clock-dirty", pages, true);
    }
    criterion.final_summary();
}
