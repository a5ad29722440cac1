//! Lets a forked child read the blocks that its parent had stored, without copying them.
//!
//! The parent neither overwrites nor frees a leased slot. A lease lasts while someone holds a lock
//! on one byte of the file, so it ends by itself when the child and its children exit or exec.
//! The child numbers its own slots after its parent's, so a slot's number says which file has it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use fixedbitset::FixedBitSet;
use nix::fcntl::{FcntlArg, fcntl};

use crate::device::Device;
use crate::record::Record;
use crate::sync::lock;

/// How often writes look for leases that have ended.
const CHECK_EVERY: Duration = Duration::from_millis(10);

/// Part of a swap file, and the byte whose lock keeps it as it is.
struct Layer<F> {
    slots: Range<u32>,
    byte: i64,
    file: F,
}

impl<F> Layer<F> {
    fn with<G>(&self, file: G) -> Layer<G> {
        Layer { slots: self.slots.clone(), byte: self.byte, file }
    }
}

/// A promise that some records stay readable. It holds until this and its [`Inheritance`] are gone.
pub struct Lease {
    layers: Vec<Layer<PathBuf>>,
    end: u32,
    _alive: Arc<()>,
}

/// The open files that a child needs to read leased records.
pub struct Inheritance {
    layers: Vec<Layer<File>>,
    end: u32,
}

impl Lease {
    /// Opens the files for the calling thread, which may have a descriptor table of its own.
    pub fn open(&self) -> io::Result<Inheritance> {
        let open = |layer: &Layer<PathBuf>| {
            // The copy cannot take the number of a standard stream that is closed.
            let file = File::open(&layer.file)?.try_clone()?;
            fcntl(&file, FcntlArg::F_OFD_SETLK(&byte_lock(libc::F_RDLCK, layer.byte)))?;
            Ok(layer.with(file))
        };
        Ok(Inheritance { layers: self.layers.iter().map(open).collect::<io::Result<_>>()?, end: self.end })
    }
}

impl Inheritance {
    /// The descriptors that this owns.
    pub fn descriptors(&self) -> Vec<i32> {
        self.layers.iter().map(|layer| layer.file.as_raw_fd()).collect()
    }
}

/// The slots that a swap file has borrowed and lent.
#[derive(Default)]
pub(crate) struct Sharing {
    inherited: OnceLock<Inherited>,
    /// Spares a store that has never lent anything the lock.
    has_lent: AtomicBool,
    leases: Mutex<Leases>,
}

struct Inherited {
    /// With each device, the description that holds the lock.
    layers: Vec<Layer<(Arc<Device>, File)>>,
    end: u32,
}

#[derive(Default)]
struct Leases {
    open: Vec<(i64, Weak<()>, FixedBitSet)>,
    /// The slots of all open leases.
    frozen: FixedBitSet,
    /// Frozen slots that their owner has freed.
    withheld: Vec<u32>,
    last_byte: i64,
    checked: Option<Instant>,
}

impl Sharing {
    fn first_own_slot(&self) -> u32 {
        self.inherited.get().map_or(0, |inherited| inherited.end)
    }

    fn layers(&self) -> &[Layer<(Arc<Device>, File)>] {
        self.inherited.get().map_or(&[], |inherited| &inherited.layers)
    }

    /// The ancestor's file that has `slot`, if it is not one of our own.
    pub(crate) fn device_of(&self, slot: u32) -> Option<&Arc<Device>> {
        self.layers().iter().find(|layer| layer.slots.contains(&slot)).map(|layer| &layer.file.0)
    }

    /// Whether another process may read `slot`.
    pub(crate) fn is_shared(&self, slot: u32) -> bool {
        slot < self.first_own_slot()
            || self.has_lent.load(Relaxed) && lock(&self.leases).frozen.contains(slot as usize)
    }

    /// Takes the slots that another process may read out of `freed`.
    pub(crate) fn withhold(&self, freed: &mut Vec<u32>) {
        let first = self.first_own_slot();
        freed.retain(|&slot| slot >= first);
        if self.has_lent.load(Relaxed) {
            let Leases { frozen, withheld, .. } = &mut *lock(&self.leases);
            withheld.extend(freed.extract_if(.., |slot| frozen.contains(*slot as usize)));
        }
    }

    /// Keeps `records` readable for another process. Our own are in `file`, in the slots before `end`.
    pub(crate) fn lease(
        &self,
        records: impl Iterator<Item = Record>,
        file: &File,
        end: u32,
    ) -> io::Result<Lease> {
        let mut slots = FixedBitSet::with_capacity(end as usize);
        slots.extend(records.filter_map(Record::slot).map(|slot| slot as usize));
        let descriptors = Path::new("/proc").join(std::fs::read_link("/proc/thread-self")?).join("fd");
        let path = |file: &File| descriptors.join(file.as_raw_fd().to_string());

        let inherited = self.layers().iter().map(|layer| layer.with(path(&layer.file.1)));
        let mut leases = lock(&self.leases);
        leases.last_byte += 1;
        let (byte, alive) = (leases.last_byte, Arc::new(()));
        let own = Layer { slots: self.first_own_slot()..end, byte, file: path(file) };
        let is_needed = |layer: &Layer<_>| {
            slots.contains_any_in_range(layer.slots.start as usize..layer.slots.end as usize)
        };
        let layers = inherited.chain([own]).filter(is_needed).collect();
        leases.frozen.union_with(&slots);
        leases.open.push((byte, Arc::downgrade(&alive), slots));
        self.has_lent.store(true, Relaxed);
        Ok(Lease { layers, end, _alive: alive })
    }

    /// Opens an ancestor's files as `own` is open. Returns the first slot that is ours.
    pub(crate) fn inherit(&self, inheritance: Inheritance, own: &Device) -> io::Result<u32> {
        let end = inheritance.end;
        let reopen = |Layer { slots, byte, file }| {
            let device = Device::reopen(&file, false, own.alignment(), own.is_direct(), None)?;
            Ok(Layer { slots, byte, file: (Arc::new(device), file) })
        };
        let layers = inheritance.layers.into_iter().map(reopen).collect::<io::Result<_>>()?;
        assert!(self.inherited.set(Inherited { layers, end }).is_ok(), "a store inherits once");
        Ok(end)
    }

    /// If a lease on `file` has ended, returns the slots that have been withheld, to be freed anew. Unless `now`, it
    /// looks only now and then.
    pub(crate) fn end_leases(&self, file: &File, now: bool) -> Option<Vec<u32>> {
        if !self.has_lent.load(Relaxed) {
            return None;
        }
        let mut leases = lock(&self.leases);
        if !now && leases.checked.is_some_and(|checked| checked.elapsed() < CHECK_EVERY) {
            return None;
        }
        leases.checked = Some(Instant::now());
        let before = leases.open.len();
        leases.open.retain(|(byte, alive, _)| alive.strong_count() > 0 || is_locked(file, *byte));
        if leases.open.len() == before {
            return None;
        }
        leases.frozen = leases.open.iter().fold(FixedBitSet::new(), |all, (_, _, slots)| &all | slots);
        Some(std::mem::take(&mut leases.withheld))
    }
}

fn is_locked(file: &File, byte: i64) -> bool {
    let mut probe = byte_lock(libc::F_WRLCK, byte);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_err() || i32::from(probe.l_type) != libc::F_UNLCK
}

fn byte_lock(kind: i32, byte: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start: byte, l_len: 1, l_pid: 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Block, SwapFile};

    const BLOCK: usize = 4096;

    fn store() -> SwapFile {
        SwapFile::new(Device::create(&std::env::temp_dir(), BLOCK, false, None).unwrap(), BLOCK)
    }

    fn place(store: &SwapFile, record: Option<Record>) -> Record {
        let mut blocks = [Block { number: 0, data: &[1; BLOCK], record }];
        store.plan_write(&mut blocks).unwrap();
        blocks[0].record.unwrap()
    }

    #[test]
    fn a_leased_slot_stays_until_the_last_heir_has_gone() {
        let (parent, child) = (store(), store());
        let leased = place(&parent, None);
        child.inherit(parent.lease([leased].into_iter()).unwrap().open().unwrap()).unwrap();
        let grandchild = child.lease([leased].into_iter()).unwrap().open().unwrap();

        let rewritten = place(&parent, Some(leased));
        assert_ne!(rewritten, leased);
        assert_eq!(place(&parent, Some(rewritten)), rewritten);
        assert_ne!(place(&child, Some(leased)), leased);
        drop(child);
        parent.trim();
        assert_eq!(parent.stored_bytes(), 2 * BLOCK as u64);
        drop(grandchild);
        parent.trim();
        assert_eq!(parent.stored_bytes(), BLOCK as u64);
    }
}
