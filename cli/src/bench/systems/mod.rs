//! The child process, which runs one trial. A process to itself makes a system's memory, CPU and
//! disk traffic its own.

mod device;
mod mapped;
mod memory;
mod region;
mod rig;
mod syscalls;
#[cfg(feature = "textbook")]
mod textbook;

use std::io;

use anyhow::Result;
use nix::sys::{prctl, signal::Signal};

use self::rig::{Rig, Unavailable};
use super::catalog::{Row, System};
use super::disk;
use super::trial::{Answer, Sample, Trial};

/// Runs `trial` on the data that is our standard input.
pub fn answer(trial: &Trial) -> Result<Answer> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    let file = if trial.row == Row::Fill && trial.system != System::Anon {
        disk::scratch_file(&trial.setup.dir, trial.len())?
    } else {
        // The inherited descriptor would carry read-ahead state from one system to the next.
        disk::reopen(io::stdin(), 0)?
    };
    match run(&mut Rig::new(trial, &file)?) {
        Ok(sample) => Ok(Answer::Measured(Box::new(sample))),
        Err(error) if error.is::<Unavailable>() => Ok(Answer::Unavailable(format!("{error:#}"))),
        Err(error) => Err(error),
    }
}

fn run(rig: &mut Rig) -> Result<Sample> {
    match rig.trial.system {
        System::Anon | System::File => region::run(rig),
        System::Mmap
        | System::MmapAdvised
        | System::MmapHuge
        | System::MmapPrefetch
        | System::MmapPlainPrefetch => mapped::run(rig),
        System::Read | System::Direct => syscalls::run(rig),
        System::Device => device::run(rig),
        System::Vec => {
            let mut words = vec![0; rig.trial.len() / size_of::<u64>()];
            rig.load(&mut words)?;
            memory::run(rig, &mut words)
        }
        #[cfg(feature = "textbook")]
        System::Textbook => textbook::run(rig),
        #[cfg(not(feature = "textbook"))]
        System::Textbook => anyhow::bail!(Unavailable("built without the textbook feature")),
    }
}
