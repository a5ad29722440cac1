//! Which of the program's memory a system call uses.
//!
//! Any argument that could be an address is taken to point at a path or a structure of up to a page. That is
//! enough for nearly every call. The others are listed here, or in `opaque` if that would take a list for each driver.

#![allow(non_upper_case_globals)]

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use libc::*;

use crate::arch::PAGE;
use crate::arch::syscall::numbers::{SYS_io_pgetevents, SYS_kexec_file_load};
use crate::kernel::{Call, access};
use crate::memory::pins::ThreadPins;

const SYS_setxattrat: i64 = 463;
const SYS_getxattrat: i64 = 464;
const SYS_listxattrat: i64 = 465;
const SYS_futex_requeue: i64 = 456;
const SYS_statmount: i64 = 457;
const SYS_listmount: i64 = 458;
const SYS_lsm_get_self_attr: i64 = 459;
const SYS_listns: i64 = 470;
const UFFDIO_COPY: u32 = 0xc028_aa03;
/// The commands of `io_submit` whose buffer is a list.
pub const IOCB_CMD_PREADV: u16 = 7;
pub const IOCB_CMD_PWRITEV: u16 = 8;
/// Linux moves no more in one call.
pub const MOST_BYTES: usize = 0x7fff_f000;
/// What the kernel takes at most: entries of a list, and bytes of an attribute, an option or a name.
pub const MOST_PIECES: usize = 1024;
const LONGEST_VALUE: usize = 64 << 10;
/// The most that is pinned of a buffer whose size the kernel does not bound, or bounds by a setting.
const WIDE: usize = 1 << 20;

/// `struct iovec`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Piece {
    pub start: usize,
    pub len: usize,
}

impl Piece {
    pub fn range(&self) -> Range<usize> {
        self.start..self.start.saturating_add(self.len)
    }
}

/// `struct msghdr`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Message {
    pub name: usize,
    pub name_len: u32,
    padding: u32,
    /// The address and the length of a list of pieces.
    pub list: Piece,
    pub control: Piece,
    pub flags: u32,
    tail: u32,
}

impl Message {
    /// Pins all but its data.
    pub fn pin_envelope(&self, pins: &ThreadPins) {
        pins.pin(self.name, (self.name_len as usize).min(PAGE), true);
        pins.pin(self.control.start, self.control.len.min(WIDE), true);
    }
}

/// Empty if the kernel will refuse the list anyway.
pub fn pieces(list: usize, count: usize) -> Vec<Piece> {
    access::read_list(list, if count <= MOST_PIECES { count } else { 0 }).unwrap_or_default()
}

/// The `len` bytes of `pieces` that follow the first `skipped`.
pub fn slice(pieces: &[Piece], mut skipped: usize, mut len: usize) -> Vec<Piece> {
    let cut = |piece: &Piece| {
        let before = skipped.min(piece.len);
        let taken = len.min(piece.len - before);
        skipped -= before;
        len -= taken;
        (taken > 0).then(|| Piece { start: piece.start.wrapping_add(before), len: taken })
    };
    pieces.iter().filter_map(cut).collect()
}

/// The bytes that one call moves at most for `pieces`. Zero if the kernel will refuse their lengths.
pub fn total(pieces: &[Piece]) -> usize {
    let total = pieces.iter().try_fold(0isize, |sum, piece| sum.checked_add(piece.len.try_into().ok()?));
    total.map_or(0, |total| (total as usize).min(MOST_BYTES))
}

fn pin_list(pins: &ThreadPins, list: usize, count: usize, writes: bool) {
    pins.pin(list, count.min(MOST_PIECES) * size_of::<Piece>(), false);
    for piece in pieces(list, count) {
        pins.pin(piece.start, piece.len, writes);
    }
}

pub fn pin(pins: &ThreadPins, Call { number, args }: Call) {
    let [a, b, c, d, e, _] = args;
    let count = |arg: usize| (arg as i32).max(0) as usize;
    let array = |start, count: usize, size: usize| pins.pin(start, count.saturating_mul(size), true);
    let word = |address| access::read_optional::<usize>(address).ok().flatten().unwrap_or(0);
    match number {
        // A private futex is known by its address alone.
        SYS_futex if b as i32 == FUTEX_WAKE | FUTEX_PRIVATE_FLAG => return,
        // Threads wait here for long, so each pins no more than it must.
        SYS_futex => {
            let waits = matches!(b as i32 & FUTEX_CMD_MASK, FUTEX_WAIT | FUTEX_WAIT_BITSET);
            // To name a futex that is not private, the kernel asks for its page as if to write.
            pins.pin(a, 4, !waits || b as i32 & FUTEX_PRIVATE_FLAG == 0);
            pins.pin(d, size_of::<timespec>(), false);
            return pins.pin(e, if waits { 0 } else { 4 }, true);
        }
        SYS_futex_waitv | SYS_futex_requeue => {
            let count = if number == SYS_futex_waitv { count(b).min(128) } else { 2 };
            let waiters = access::read_list::<[usize; 3]>(a, count).unwrap_or_default();
            for [_, address, _] in waiters {
                pins.pin(address, 8, true);
            }
        }
        SYS_poll | SYS_ppoll => array(a, count(b).min(WIDE), size_of::<pollfd>()),
        SYS_select | SYS_pselect6 => {
            for set in [b, c, d] {
                array(set, count(a).min(WIDE).div_ceil(64), 8);
            }
        }
        SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2 => {
            array(b, count(c).min(WIDE), size_of::<epoll_event>())
        }
        SYS_getdents | SYS_getdents64 | SYS_mq_timedsend | SYS_mq_timedreceive | SYS_syslog => {
            array(b, count(c), 1)
        }
        SYS_msgsnd | SYS_msgrcv => array(b, count(c) + 8, 1),
        SYS_semop | SYS_semtimedop => array(b, count(c).min(LONGEST_VALUE), size_of::<sembuf>()),
        SYS_semctl if matches!(c as i32, GETALL | SETALL) => array(d, LONGEST_VALUE, 1),
        SYS_getxattr | SYS_lgetxattr | SYS_fgetxattr | SYS_setxattr | SYS_lsetxattr | SYS_fsetxattr => {
            array(c, d.min(LONGEST_VALUE), 1);
        }
        SYS_getxattrat | SYS_setxattrat => array(word(e), LONGEST_VALUE, 1),
        SYS_listxattr | SYS_llistxattr | SYS_flistxattr => array(b, c.min(LONGEST_VALUE), 1),
        SYS_listxattrat => array(d, e.min(LONGEST_VALUE), 1),
        SYS_getgroups | SYS_setgroups => array(b, count(a).min(LONGEST_VALUE), 4),
        SYS_setsockopt => array(d, count(e).min(WIDE), 1),
        SYS_getsockopt => {
            let unit = if [b as i32, c as i32] == [SOL_SOCKET, SO_GET_FILTER] {
                size_of::<sock_filter>()
            } else {
                1
            };
            array(d, count(access::read::<u32>(e).unwrap_or(0) as usize).min(WIDE), unit);
        }
        SYS_mincore => array(c, b.div_ceil(PAGE), 1),
        SYS_move_pages => {
            array(c, b, 8);
            array(d, b, 4);
            array(e, b, 4);
        }
        SYS_add_key => array(c, d.min(WIDE), 1),
        SYS_init_module => pins.pin(a, b, false),
        SYS_kexec_file_load => array(d, c.min(WIDE), 1),
        SYS_modify_ldt => array(b, c.min(LONGEST_VALUE), 1),
        SYS_fsconfig => array(d, count(e).min(WIDE), 1),
        SYS_statmount => array(b, c.min(WIDE), 1),
        SYS_listmount | SYS_listns => array(b, c.min(WIDE), 8),
        SYS_lsm_get_self_attr => array(b, LONGEST_VALUE, 1),
        SYS_io_getevents | SYS_io_pgetevents => array(d, count(c), 32),
        SYS_io_submit => {
            array(c, count(b).min(LONGEST_VALUE), 8);
            let blocks = access::read_list(c, count(b).min(LONGEST_VALUE)).unwrap_or_default();
            for block in blocks {
                array(block, 1, 64);
                if let Ok([_, _, command, list, count]) = access::read::<[usize; 5]>(block)
                    && matches!(command as u16, IOCB_CMD_PREADV | IOCB_CMD_PWRITEV)
                {
                    pins.pin(list, count.min(MOST_PIECES) * size_of::<Piece>(), false);
                }
            }
        }
        SYS_ioctl if b as u32 == UFFDIO_COPY => {
            let [_, source, len] = access::read(c).unwrap_or_default();
            pins.pin(source, len, false);
        }
        // The size is inside the buffer.
        SYS_ioctl if u64::from(b as u32) == SIOCETHTOOL => array(word(c.wrapping_add(IFNAMSIZ)), WIDE, 1),
        // The value of a `struct sigevent` may be the address of a cookie.
        SYS_mq_notify => array(word(b), 32, 1),
        SYS_ioctl => array(c, b >> 16 & 0x3fff, 1),
        SYS_process_madvise => array(b, c.min(MOST_PIECES), size_of::<Piece>()),
        SYS_sendmmsg | SYS_recvmmsg => {
            let entries = access::read_list::<[u64; 8]>(b, count(c).min(MOST_PIECES)).unwrap_or_default();
            array(b, entries.len(), 64);
            for message in entries.iter().map(|entry| bytemuck::cast_slice::<_, Message>(&entry[..7])[0]) {
                message.pin_envelope(pins);
                pin_list(pins, message.list.start, message.list.len, number == SYS_recvmmsg);
            }
        }
        _ => {}
    }
    for &address in &args[..arity(number)] {
        pins.pin(address, PAGE, true);
    }
}

/// The registers beyond a call's arguments have leftovers, which are often addresses. Touching those costs
/// time, so the commonest calls are spared.
fn arity(number: i64) -> usize {
    match number {
        SYS_close | SYS_lseek | SYS_tkill | SYS_getpid | SYS_gettid | SYS_getppid | SYS_getuid
        | SYS_geteuid | SYS_sched_yield | SYS_dup | SYS_dup2 | SYS_dup3 | SYS_kill | SYS_tgkill
        | SYS_msync => 0,
        // Their only buffers have been pinned by their length.
        SYS_poll | SYS_epoll_wait | SYS_getdents64 => 0,
        SYS_fstat | SYS_stat | SYS_lstat | SYS_access | SYS_openat | SYS_clock_gettime | SYS_getrusage => 2,
        SYS_ioctl | SYS_fcntl | SYS_newfstatat | SYS_readlink => 3,
        _ => 6,
    }
}
