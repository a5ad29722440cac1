//! The ways into the layer: as a program starts, and for each of its signals and system calls.

mod cheap;
mod injected;
mod launched;
mod preloaded;
mod start;
mod surroundings;
mod trap;
