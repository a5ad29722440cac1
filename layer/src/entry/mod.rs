//! The two ways into the layer: its constructor, and its signal handler.

mod start;
mod surroundings;
mod trap;
