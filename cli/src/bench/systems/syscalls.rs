//! `pread` and `pwrite`, through the page cache or with `O_DIRECT`.

use std::fs::File;
use std::io;

use anyhow::{Context, Result};
use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_WILLNEED;

use super::rig::{AlignedPage, Rig, Unavailable, page_offset};
use crate::bench::catalog::{Row, System};
use crate::bench::disk::{self, Buffer};
use crate::bench::pattern::{self, PAGE, PAGE_WORDS, Stamp, WORD};
use crate::bench::trial::{Sample, Work};

/// Small enough to be summed from the processor's cache.
const BUFFERED_PIECE: usize = 256 << 10;
/// Large enough for the kernel to split into several requests in flight.
const DIRECT_PIECE: usize = 16 << 20;

struct Descriptor {
    file: File,
    direct: bool,
}

impl Descriptor {
    fn read_word(&self, word: usize) -> io::Result<u64> {
        if self.direct {
            return Ok(AlignedPage::around(&self.file, word)?.0[word % PAGE_WORDS]);
        }
        let mut value = [0];
        disk::read_words(&self.file, &mut value, word * WORD).map(|()| value[0])
    }

    fn update_word(&self, word: usize, stamp: Stamp) -> io::Result<u64> {
        if self.direct {
            let mut page = AlignedPage::around(&self.file, word)?;
            let kept = stamp.apply(&mut page.0[word % PAGE_WORDS]);
            return disk::write_words(&self.file, &page.0, page_offset(word)).map(|()| kept);
        }
        let mut value = self.read_word(word)?;
        let kept = stamp.apply(&mut value);
        disk::write_words(&self.file, &[value], word * WORD).map(|()| kept)
    }

    fn write_out(&self) -> io::Result<()> {
        if self.direct { Ok(()) } else { self.file.sync_data() }
    }
}

pub fn run(rig: &mut Rig) -> Result<Sample> {
    let (row, len) = (rig.trial.row, rig.trial.len());
    let direct = rig.trial.system == System::Direct;
    let file = if direct {
        disk::reopen_direct(rig.file).context(Unavailable("no O_DIRECT on this filesystem"))?
    } else {
        rig.file.try_clone()?
    };
    rig.advise_order(&file)?;
    let descriptor = Descriptor { file, direct };
    let file = &descriptor.file;

    let mut sample = if row.samples_pages() {
        rig.time(|| match row {
            Row::Gather => rig.gather(
                |offset| disk::advise(file, offset, PAGE, POSIX_FADV_WILLNEED),
                |word| descriptor.read_word(word),
            ),
            Row::Update => {
                let work = rig.visit(|word| descriptor.update_word(word, rig.stamp))?;
                Ok(descriptor.write_out().map(|()| work)?)
            }
            _ => rig.visit_on(rig.trial.setup.threads(row), |word| descriptor.read_word(word)),
        })?
    } else {
        let mut buffer = Buffer::new(if direct { DIRECT_PIECE } else { BUFFERED_PIECE })?;
        rig.time(|| {
            let mut checksum = 0u64;
            if row == Row::Fill {
                disk::in_pieces(len, &mut buffer, |offset, piece| {
                    pattern::generate(piece, offset);
                    disk::write_words(file, piece, offset)
                })?;
                descriptor.write_out()?;
            } else {
                disk::in_pieces(len, &mut buffer, |offset, piece| {
                    disk::read_words(file, piece, offset)?;
                    checksum = checksum.wrapping_add(pattern::sum(piece, offset));
                    Ok(())
                })?;
            }
            Ok(Work::new(len, checksum))
        })?
    };
    rig.verify_file(&mut sample)?;
    Ok(sample)
}
