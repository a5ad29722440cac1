//! Which limit is behind a refusal, where one errno stands for several.
//!
//! Nothing here allocates, since the refusal may be the heap's.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, Read};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::memory::{ANONYMOUS, map, page_size};

/// The kernel refuses some calls while a few mappings are left, and others may have gone by the time that we count.
const SPARE_MAPPINGS: u64 = 64;
/// A pager that cannot start has ended the threads that it had.
const SPARE_THREADS: u64 = 64;
/// The usual size of a thread's stack.
const STACK: usize = 2 << 20;

/// What the kernel has refused.
#[derive(Clone, Copy)]
pub enum Attempt {
    /// `mmap`, `mremap` or `mprotect`.
    Mapping,
    /// `clone`, or the stack or the descriptors that a new thread needs.
    Thread,
}

/// What stands in the way. It is shown as the cause and the remedy, and sizes are in KiB, as `ulimit` has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// `ulimit -d`.
    Data(u64),
    /// `ulimit -v`.
    Addresses(u64),
    /// `ulimit -l`.
    Locked,
    /// `ulimit -u`.
    UsersProcesses(u64),
    /// A cgroup's `pids.max`.
    GroupsProcesses,
    /// `ulimit -n`.
    Descriptors,
    /// `vm.max_map_count`.
    Mappings,
    /// `vm.overcommit_memory` is 2.
    Commit,
    /// None that can be seen has been reached.
    Unknown,
}

impl Display for Limit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Data(kib) => write!(out, "the process has all the data that it may; raise `ulimit -d` from {kib}"),
            Self::Addresses(kib) => {
                write!(out, "the process has all the address space that it may; raise `ulimit -v` from {kib}")
            }
            Self::Locked => out.write_str(
                "the process has locked all the memory that it may, and after mlockall each new mapping is locked; \
                 raise `ulimit -l`",
            ),
            Self::UsersProcesses(count) => {
                write!(out, "the user has all the threads that it may; raise `ulimit -u` from {count}")
            }
            Self::GroupsProcesses => out.write_str(
                "the container or service has all the threads that it may; raise its limit on processes \
                 (--pids-limit, TasksMax or pids.max)",
            ),
            Self::Descriptors => out.write_str("no more files may be open; raise `ulimit -n`"),
            Self::Mappings => out.write_str("the process has all the mappings that it may; raise vm.max_map_count"),
            Self::Commit => out.write_str(
                "the machine has promised all the memory that it may; raise vm.overcommit_ratio, or set \
                 vm.overcommit_memory to 0",
            ),
            Self::Unknown => out.write_str("check `ulimit -a` and vm.max_map_count"),
        }
    }
}

/// The limit for which the kernel has just refused `attempt` with `cause`.
pub fn limit_behind(attempt: Attempt, cause: &io::Error) -> Limit {
    match (attempt, cause.raw_os_error()) {
        (_, Some(libc::ENOMEM)) => limit_on_memory(),
        (_, Some(libc::EMFILE | libc::ENFILE)) => Limit::Descriptors,
        (Attempt::Mapping, Some(libc::EAGAIN)) => Limit::Locked,
        // The C library gives this errno for a stack too.
        (Attempt::Thread, Some(libc::EAGAIN)) => match try_mapping_a_stack() {
            Ok(()) => limit_on_threads(),
            Err(cause) => limit_behind(Attempt::Mapping, &cause),
        },
        _ => Limit::Unknown,
    }
}

fn try_mapping_a_stack() -> io::Result<()> {
    // SAFETY: the kernel chooses the place, and nobody else learns of it.
    unsafe {
        let start = map(0, STACK, libc::PROT_READ | libc::PROT_WRITE, ANONYMOUS, -1)?;
        libc::munmap(start as *mut libc::c_void, STACK);
    }
    Ok(())
}

fn soft_limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|&soft| soft != RLIM_INFINITY)
}

/// The number that is word `index` of a short file.
fn number_in(path: &str, index: usize) -> Option<u64> {
    let mut text = [0; 128];
    let len = File::open(path).ok()?.read(&mut text).ok()?;
    str::from_utf8(&text[..len]).ok()?.split([' ', '/', '\n']).nth(index)?.parse().ok()
}

fn count_mappings() -> Option<u64> {
    let mut file = File::open("/proc/thread-self/maps").ok()?;
    let mut text = [0; 4096];
    let mut count = 0;
    while let len @ 1.. = file.read(&mut text).ok()? {
        count += text[..len].iter().filter(|&&byte| byte == b'\n').count() as u64;
    }
    Some(count)
}

/// What `ulimit -d` allows and what the kernel counts against it, in bytes, if there is such a limit.
pub fn data_limit() -> Option<(usize, usize)> {
    // Linux takes a soft limit of zero for none, for Valgrind's sake.
    let most = soft_limit(Resource::RLIMIT_DATA).filter(|&most| most > 0)?;
    // The file counts the first thread's stack too.
    Some((most as usize, number_in("/proc/thread-self/statm", 5)? as usize * page_size()))
}

/// Of two limits on size, the one with less room is the first to refuse.
fn limit_on_memory() -> Limit {
    let mappings = count_mappings().zip(number_in("/proc/sys/vm/max_map_count", 0));
    if mappings.is_some_and(|(count, most)| count + SPARE_MAPPINGS >= most) {
        return Limit::Mappings;
    }
    let room = |resource, index, name: fn(u64) -> Limit| {
        let most = soft_limit(resource)?;
        let used = number_in("/proc/thread-self/statm", index).unwrap_or(0) * page_size() as u64;
        Some((most.saturating_sub(used), name(most >> 10)))
    };
    let sizes = [room(Resource::RLIMIT_AS, 0, Limit::Addresses), room(Resource::RLIMIT_DATA, 5, Limit::Data)];
    match sizes.into_iter().flatten().min_by_key(|&(room, _)| room) {
        Some((_, limit)) => limit,
        None if number_in("/proc/sys/vm/overcommit_memory", 0) == Some(2) => Limit::Commit,
        None => Limit::Unknown,
    }
}

/// A user's threads in other containers cannot be counted, but they are no more than the machine's. A container's
/// cgroup counts its refusals.
fn limit_on_threads() -> Limit {
    let events = ["/sys/fs/cgroup/pids.events", "/sys/fs/cgroup/pids/pids.events"];
    let has_group_refused = events.into_iter().any(|path| number_in(path, 1).is_some_and(|count| count > 0));
    let is_in_reach = |most| number_in("/proc/loadavg", 4).is_none_or(|count| count + SPARE_THREADS >= most);
    match soft_limit(Resource::RLIMIT_NPROC) {
        Some(most) if !has_group_refused && is_in_reach(most) => Limit::UsersProcesses(most),
        _ => Limit::GroupsProcesses,
    }
}
