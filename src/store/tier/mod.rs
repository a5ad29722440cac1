//! A store in front of another, which keeps blocks in RAM, compressed and within the budget.
//!
//! A block that enters gets an entry, whose number is its handle wherever its bytes go afterwards. One
//! that is passed on at once keeps the next store's own handle, and costs the tier nothing.

mod admit;
mod compressed;
mod fork;
mod gauge;
mod pages;
mod recall;
mod shared;
mod sizing;
mod slabs;
mod spill;
mod table;

pub use compressed::Compressed;
