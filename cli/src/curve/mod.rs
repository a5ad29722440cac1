//! `pagetide curve`: LRU's misses for every number of frames, and the working set over time.

mod results;
mod stack;
mod window;

use std::num::NonZeroUsize;

use anyhow::Result;

use self::results::Results;
use self::stack::StackDistances;
use self::window::Window;
use crate::frames::{self, FrameRange};
use crate::output::OutputArgs;
use crate::trace::TraceArgs;

#[derive(clap::Args)]
pub struct Args {
    /// Show only these numbers of frames: 3,4 or 1-8 or, with a step, 100-1000:100
    #[arg(long, value_name = "COUNTS", value_delimiter = ',')]
    frames: Vec<FrameRange>,

    /// Also follow the working set: the distinct pages among the last N references.
    /// With --csv it is printed instead of the curve
    #[arg(long, value_name = "N")]
    window: Option<NonZeroUsize>,

    #[command(flatten)]
    trace: TraceArgs,

    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: &Args) -> Result<()> {
    args.output.check(&args.trace)?;
    let trace = args.trace.open()?;
    let name = trace.name().to_owned();
    let mut distances = StackDistances::default();
    let mut window = args.window.map(|length| Window::new(length.get()));
    trace.for_each_batch(|batch| {
        batch.iter().for_each(|reference| distances.record(reference.page));
        if let Some(window) = &mut window {
            batch.iter().for_each(|reference| window.record(reference.page));
        }
        Ok(())
    })?;
    args.output.emit(&Results::new(
        name,
        distances,
        &frames::counts(&args.frames),
        window.map(Window::finish),
    ))
}
