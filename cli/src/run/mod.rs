//! `pagetide run`: any program within a limit.

mod args;
mod each;
mod inspect;
mod kills;
mod library;
mod library_cache;
mod lowering;
mod machine;
mod message;
mod paging;
mod password;
mod procfs;
pub mod relay;
mod sandbox;
mod smaps;
mod summary;
mod supervise;
mod system_libraries;
mod tree;
mod tuning;
mod watch;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use pagetide::Mechanism;
use pagetide::internals::format_size;

pub use self::args::Args;
use self::each::Each;
use self::inspect::Way;
use self::kills::Kills;
pub use self::library::can_replace_malloc;
use self::message::say;
use self::paging::Paging;
pub use self::sandbox::may_trace;
use self::supervise::Overseer;
pub use self::tree::hindrance;
use self::tree::{Available, Tree};

/// The statuses with which `env` and `timeout` tell their own failures from the command's.
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

pub fn run(args: &Args) -> ExitCode {
    try_run(args).unwrap_or_else(|error| fail(FAILED, &error))
}

fn fail(status: u8, error: &anyhow::Error) -> ExitCode {
    say(format_args!("{error:#}"));
    status.into()
}

fn try_run(args: &Args) -> Result<ExitCode> {
    args.check_report()?;
    let size = args.budget.or(args.memory).map_or_else(tree::available, Ok)?;
    let paging = Paging::try_out(args, size)?;
    // Only the layer keeps a program's handlers and masks from getting in the way of signals.
    let needs_layer = paging.mechanisms.contains(Mechanism::SignalFaults);
    let wants_layer = args.budget.is_none() || needs_layer || !library::can_replace_malloc();
    let hindrance = tree::hindrance().filter(|_| wants_layer);
    if let Some(cause) = hindrance.filter(|_| needs_layer) {
        bail!(
            "a program cannot be paged without userfaultfd here, as {cause}; `pagetide doctor` says how to get userfaultfd"
        );
    }
    let root = Path::new("/");
    let lowered = args.memory.and_then(|asked| lowering::lower(asked, Available::new(root).measure(&[])?));
    // A tree follows the room as it changes, up to the size that was asked for.
    let each_size = lowered.as_ref().map_or(size, |&(most, _)| most);
    let is_tree = wants_layer && hindrance.is_none();
    let way = match is_tree {
        true if may_trace() => Way::Injection,
        true => Way::Layer,
        false => Way::Allocator,
    };
    let mut overseer: Box<dyn Overseer> = match is_tree {
        true => Box::new(Tree::new(args, size, &paging, way == Way::Injection)?),
        false => Box::new(Each::new(args, each_size, &paging)?),
    };
    // A tree has its own, which it shows its processes.
    let kills = (!is_tree).then(|| Kills::new(root));
    if let Some((_, line)) = lowered {
        say(line);
    }
    if let Some(cause) = hindrance {
        say(format_args!(
            "one limit for all memory cannot be kept here, as {cause}; instead each process gets {} for its large \
             allocations, and its small ones and its own mappings have no limit",
            format_size(each_size as u64)
        ));
    }
    match inspect::check(&args.command[0], way) {
        Err(obstacle) if args.budget.is_some() => return Ok(fail(CANNOT_RUN, &obstacle)),
        Err(obstacle) => say(obstacle),
        Ok(()) => {}
    }
    let child = match supervise::spawn(&args.command, &*overseer) {
        Ok(child) => child,
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
            return Ok(fail(status, &anyhow!("cannot run {:?}: {error}", args.command[0])));
        }
    };
    let ending = supervise::wait(child, &mut *overseer)?;
    drop(paging);
    if let Some(line) = kills.and_then(|mut kills| kills.look([].into_iter(), Some(ending.status))) {
        say(line);
    }
    let summarised = overseer.finish(&ending).and_then(|summary| {
        let Some(summary) = summary else { return Ok(()) };
        if args.stats {
            let _ = write!(io::stderr(), "{summary}");
        }
        let words: Vec<_> = args.command.iter().map(|word| word.to_string_lossy()).collect();
        args.report.as_ref().map_or(Ok(()), |path| summary.report(&words.join(" "))?.save(path))
    });
    match summarised {
        Err(error) if ending.status.success() => return Err(error),
        Err(error) => say(format_args!("{error:#}")),
        Ok(()) => {}
    }
    Ok(ending.pass_on())
}
