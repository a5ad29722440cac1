//! The pager on the real kernel: real faults, real files, real threads.

mod address_space;
mod allocations;
mod budget;
mod children;
mod conditions;
mod dirty_bits;
mod errors;
mod files;
mod guesses;
mod in_thread;
mod injection;
mod leaks;
mod machine;
mod mechanisms;
mod model;
mod progress;
mod read_errors;
mod restless;
mod signal_faults;
mod soak;
mod stores;
mod support;
mod system_calls;
mod threads;
mod write_errors;
