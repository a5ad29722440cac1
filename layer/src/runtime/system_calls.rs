//! The C functions that are no more than a system call.

use std::ffi::{CStr, c_char};

use nix::errno::Errno;
use rustix::time::ClockId;

use super::{addresses, private};
use crate::kernel::{Answer, Call, call, clock, end_by, error};

fn in_errno(answer: Answer) -> isize {
    answer.map_err(|error| Errno::set_raw(-error as i32)).map_or(-1, |value| value as isize)
}

macro_rules! forward {
    ($($name:ident $(| $alias:ident)*: $number:ident,)*) => {
        private! {$(
            fn $name $(| $alias)* (a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> isize {
                in_errno(addresses::make(call!($number, a, b, c, d, e, f)))
            }
        )*}
    };
}

forward! {
    access: SYS_access,
    close: SYS_close,
    connect: SYS_connect,
    eventfd: SYS_eventfd2,
    fallocate | fallocate64: SYS_fallocate,
    fchmod: SYS_fchmod,
    fcntl: SYS_fcntl,
    fdatasync: SYS_fdatasync,
    fstat | fstat64: SYS_fstat,
    fstatfs | fstatfs64: SYS_fstatfs,
    ftruncate | ftruncate64: SYS_ftruncate,
    getcwd: SYS_getcwd,
    getgid: SYS_getgid,
    getpid: SYS_getpid,
    getppid: SYS_getppid,
    getrandom: SYS_getrandom,
    getrlimit | getrlimit64: SYS_getrlimit,
    gettid: SYS_gettid,
    getuid: SYS_getuid,
    getxattr: SYS_getxattr,
    ioctl: SYS_ioctl,
    lseek | lseek64: SYS_lseek,
    madvise: SYS_madvise,
    mincore: SYS_mincore,
    mmap | mmap64: SYS_mmap,
    mprotect: SYS_mprotect,
    mremap: SYS_mremap,
    munlock: SYS_munlock,
    munmap: SYS_munmap,
    nanosleep: SYS_nanosleep,
    open | open64: SYS_open,
    pause: SYS_pause,
    poll: SYS_poll,
    prctl: SYS_prctl,
    pread | pread64: SYS_pread64,
    pwrite | pwrite64: SYS_pwrite64,
    read: SYS_read,
    readlink: SYS_readlink,
    sched_getscheduler: SYS_sched_getscheduler,
    sched_setaffinity: SYS_sched_setaffinity,
    sched_setscheduler: SYS_sched_setscheduler,
    sched_yield: SYS_sched_yield,
    setsockopt: SYS_setsockopt,
    sigaltstack: SYS_sigaltstack,
    socket: SYS_socket,
    stat | stat64: SYS_stat,
    statfs | statfs64: SYS_statfs,
    statx: SYS_statx,
    sync_file_range: SYS_sync_file_range,
    sysinfo: SYS_sysinfo,
    uname: SYS_uname,
    unlink: SYS_unlink,
    write: SYS_write,
    writev: SYS_writev,
}

private! {
    fn syscall(number: i64, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> isize {
        in_errno(addresses::make(Call { number, args: [a, b, c, d, e, f] }))
    }
    fn preadv | preadv64(fd: usize, list: usize, count: usize, offset: usize) -> isize {
        in_errno(call!(SYS_preadv, fd, list, count, offset).make())
    }
    fn pwritev | pwritev64(fd: usize, list: usize, count: usize, offset: usize) -> isize {
        in_errno(call!(SYS_pwritev, fd, list, count, offset).make())
    }
    fn send(fd: usize, bytes: usize, len: usize, flags: usize) -> isize {
        in_errno(call!(SYS_sendto, fd, bytes, len, flags).make())
    }

    fn recv(fd: usize, bytes: usize, len: usize, flags: usize) -> isize {
        in_errno(call!(SYS_recvfrom, fd, bytes, len, flags).make())
    }

    fn ppoll(list: usize, count: usize, time: Option<&libc::timespec>, _: usize) -> isize {
        let mut left = time.copied();
        in_errno(call!(SYS_ppoll, list, count, left.as_mut().map_or(0, |left| &raw mut *left as usize)).make())
    }
    fn clock_nanosleep(clock: usize, flags: usize, time: usize, left: usize) -> i32 {
        -call!(SYS_clock_nanosleep, clock, flags, time, left).make().err().unwrap_or(0) as i32
    }
    fn posix_fadvise | posix_fadvise64(fd: usize, offset: usize, len: usize, advice: usize) -> i32 {
        -call!(SYS_fadvise64, fd, offset, len, advice).make().err().unwrap_or(0) as i32
    }
    fn sched_getaffinity(thread: usize, len: usize, set: *mut u8) -> isize {
        set.write_bytes(0, len);
        in_errno(call!(SYS_sched_getaffinity, thread, len, set).make()).min(0)
    }
    fn mkstemp(template: *mut c_char) -> isize {
        let letters = &mut *template.add(CStr::from_ptr(template).count_bytes() - 6).cast::<[u8; 6]>();
        let _ = call!(SYS_getrandom, letters.as_mut_ptr(), letters.len()).make();
        for letter in letters {
            *letter = b'a' + *letter % 26;
        }
        in_errno(call!(SYS_open, template, libc::O_RDWR | libc::O_CREAT | libc::O_EXCL, 0o600).make())
    }
    // The pager does without these.
    fn fstatvfs | sigaction | raise() -> isize { in_errno(Err(error(libc::ENOSYS))) }
    fn getauxval | realpath() -> usize { 0 }
    // The pager reads no other clock.
    fn clock_gettime(_: i32, time: &mut libc::timespec) -> i32 {
        let now = clock::read(ClockId::Monotonic);
        time.tv_sec = now.tv_sec;
        time.tv_nsec = now.tv_nsec;
        0
    }
    // A panic ends the process before it would unwind.
    fn abort | _Unwind_Backtrace | _Unwind_DeleteException | _Unwind_GetDataRelBase | _Unwind_GetIP
        | _Unwind_GetIPInfo | _Unwind_GetLanguageSpecificData | _Unwind_GetRegionStart | _Unwind_GetTextRelBase
        | _Unwind_RaiseException | _Unwind_Resume | _Unwind_SetGR | _Unwind_SetIP | _Unwind_FindEnclosingFunction
        | _Unwind_GetCFA() -> () {
        end_by(libc::SIGABRT)
    }
}
