//! Opens the account of an address space, so that the others see it end however it does.
//!
//! The account's byte of the control block's file is locked through a descriptor of its own, which is then mapped and
//! closed. The mapping keeps the lock, where the program can neither see nor close it, until the kernel has freed the
//! address space. That is the very moment at which the credit may be used again.

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;

use super::neighbours::Neighbours;
use crate::control_block::{ControlBlock, Directions};
use crate::credit::{Account, Bank, Credit, Peers, RESERVE};
use crate::sys::memory::{self, Mapping, READ_WRITE, page_size};

/// Accounts that have never been used are opened this many at a time before the dead are looked for.
const OPENED_BETWEEN_SWEEPS: usize = 64;

/// An account that has just been opened. Dropping it leaves that to a child which has been forked meanwhile.
pub struct Enrolment {
    pub credit: Credit,
    lock: Option<Mapping>,
    /// The bank, if the account could not be opened in the job's.
    own_bank: Option<Mapping>,
}

fn map(len: usize, prot: i32, flags: i32, fd: i32) -> io::Result<Mapping> {
    // SAFETY: nothing is replaced, and the mapping is ours.
    unsafe {
        let start = memory::map(0, len, prot, flags, fd)?;
        Ok(Mapping::adopt(start..start + len.next_multiple_of(page_size())))
    }
}

fn keep_open(file: &File) -> io::Result<Mapping> {
    map(page_size(), libc::PROT_NONE, libc::MAP_SHARED, file.as_raw_fd())
}

/// Whether a mapping keeps a lock on the control block's file. On an overlay it keeps another file open.
pub fn mappings_keep_locks(directions: &Directions) -> io::Result<bool> {
    let file = directions.open()?;
    let is_locked = ControlBlock::lock_account(&file, 0);
    let _mapping = keep_open(&file)?;
    drop(file);
    Ok(is_locked && ControlBlock::is_account_locked(&directions.open()?, 0))
}

impl Enrolment {
    /// For the calling process, or for a child of the `family` that it is about to fork. `directions` is `None` if the
    /// control block has no file.
    pub fn new(
        control_block: &'static ControlBlock,
        directions: Option<&Directions>,
        neighbours: &Neighbours,
        family: Option<usize>,
    ) -> io::Result<Self> {
        let bank = &control_block.bank;
        if bank.reached().is_multiple_of(OPENED_BETWEEN_SWEEPS) && !bank.has_free_account() {
            neighbours.close_dead_accounts();
        }
        let file = directions.and_then(|directions| directions.open().ok());
        let lock = file
            .as_ref()
            .filter(|_| control_block.keeps_locks.load(SeqCst))
            .and_then(|it| keep_open(it).ok());
        let locked = file.as_ref().filter(|_| lock.is_some());
        let accept = |number| {
            let has_memory = directions.is_none() || control_block.provide_account(file.as_ref(), number);
            has_memory.then(|| locked.is_none_or(|file| ControlBlock::lock_account(file, number)))
        };
        let describe = |account: &Account| {
            account.has_lock.store(lock.is_some(), SeqCst);
            account.namespace.store(neighbours.namespace, SeqCst);
            account.process.store(0, SeqCst);
        };
        match bank.open_account(family, accept, describe) {
            Some(number) => Ok(Self { credit: Credit::new(bank, number), lock, own_bank: None }),
            None => Self::alone(control_block.limit.load(SeqCst)),
        }
    }

    /// The process has the whole `limit` to itself, and the supervisor counts it as it would a static program.
    fn alone(limit: usize) -> io::Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let mapping = map(size_of::<Bank>(), READ_WRITE, flags, -1)?;
        // SAFETY: all zeros is a new one, and whoever keeps the credit keeps the mapping.
        let bank = unsafe { &*(mapping.range().start as *const Bank) };
        bank.set_room(limit + RESERVE, 0);
        let number = bank.open_account(None, |_| Some(true), |_| ()).expect("all are free");
        Ok(Self { credit: Credit::new(bank, number), lock: None, own_bank: Some(mapping) })
    }

    /// For a parent whose fork has failed.
    pub fn cancel(self) {
        let account = self.credit.account();
        self.credit.bank().close_dead_accounts(|_, other| std::ptr::eq(other, account));
    }

    /// For the owner, which keeps the account from now on.
    pub fn keep(self, neighbours: &Neighbours) -> Credit {
        let Self { credit, lock, own_bank } = self;
        credit.account().namespace.store(neighbours.namespace, SeqCst);
        credit.account().process.store(std::process::id(), SeqCst);
        if let Some(lock) = lock.map(ManuallyDrop::new) {
            // SAFETY: the advice changes no byte.
            unsafe { libc::madvise(lock.range().start as _, lock.range().len(), libc::MADV_DONTFORK) };
        }
        std::mem::forget(own_bank);
        credit
    }
}
