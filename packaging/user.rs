//! A program that `check` builds against the packaged library.

#[global_allocator]
static ALLOCATOR: pagetide::Allocator = pagetide::Allocator::new(16 << 20);
pagetide::bounce_io!();

fn main() -> Result<(), pagetide::Error> {
    let bytes = vec![7u8; 32 << 20];
    assert!(bytes.chunks(4096).all(|page| page == [7; 4096]));
    assert!(ALLOCATOR.pager()?.stats().bytes_written >= 16 << 20);
    println!("the library links and pages");
    Ok(())
}
