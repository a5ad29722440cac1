//! Runs ndarray, unmodified, on 2 GiB of arrays in 128 MiB of RAM.

use ndarray::{Array2, Axis};

#[global_allocator]
static ALLOCATOR: pagetide::Allocator = pagetide::Allocator::new(128 << 20);
pagetide::bounce_io!();

fn main() -> Result<(), pagetide::Error> {
    let readings = Array2::from_shape_fn((16_384, 8_192), |(row, column)| (row ^ column) as f64);
    let means = readings.sum_axis(Axis(0)) / readings.nrows() as f64;
    let squares = (&readings - &means).mapv_into(|deviation| deviation * deviation);
    println!("variance: {}", squares.sum() / squares.len() as f64);

    let stats = ALLOCATOR.pager()?.stats();
    println!("{} MiB in RAM, {} MiB written to disk", stats.resident_bytes >> 20, stats.bytes_written >> 20);
    Ok(())
}
