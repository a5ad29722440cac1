//! Reads about other processes in /proc. Any of them may end at any moment.

use std::cell::LazyCell;
use std::fs;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

pub fn read(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

/// The number on the line that starts with `name`.
pub fn number(text: &str, name: &str) -> Option<usize> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// As `number`, in bytes.
pub fn kibibytes(text: &str, name: &str) -> Option<usize> {
    Some(number(text, name)? << 10)
}

/// A process's name, and the fields of its `stat` from its state on. Those that are no numbers are zero.
pub fn stat(id: u32) -> Option<(String, Vec<u64>)> {
    let line = read(format!("/proc/{id}/stat"))?;
    let (name, fields) = line.split_once('(')?.1.rsplit_once(')')?;
    Some((
        name.replace('\n', " "),
        fields.split_whitespace().map(|field| field.parse().unwrap_or(0)).collect(),
    ))
}

fn ids_in<P: AsRef<Path>>(directory: P) -> impl Iterator<Item = u32> + use<P> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub fn threads(id: u32) -> impl Iterator<Item = u32> {
    ids_in(format!("/proc/{id}/task"))
}

/// A process's `file` that has `wanted` in it. A first thread that has ended says nothing of the memory.
pub fn of_live_thread(id: u32, file: &str, wanted: &str) -> Option<String> {
    of_live_thread_in(Path::new(&format!("/proc/{id}")), file, wanted)
}

/// As `of_live_thread`, given the process's directory.
pub fn of_live_thread_in(process: &Path, file: &str, wanted: &str) -> Option<String> {
    let of = |thread: &Path| read(thread.join(file)).filter(|text| text.contains(wanted));
    let threads = process.join("task");
    of(process).or_else(|| ids_in(&threads).find_map(|id| of(&threads.join(id.to_string()))))
}

fn own_id() -> Option<u32> {
    fs::read_link("/proc/self").ok()?.to_str()?.parse().ok()
}

/// The time that all of a process's threads have run. The kernel tells it even of one that `/proc` hides.
pub fn cpu_time(id: u32) -> Option<Duration> {
    // A `/proc` of another PID namespace has other ids than system calls take.
    static HAS_OUR_IDS: LazyLock<bool> = LazyLock::new(|| own_id() == Some(std::process::id()));
    let clock = HAS_OUR_IDS.then(|| clock_getcpuclockid(Pid::from_raw(id as i32)))?;
    clock.and_then(ClockId::now).ok().map(Duration::from)
}

/// Our own, at any depth. Of the children of one that `hidepid` hides, only those that it does not hide are found.
pub fn descendants() -> Vec<u32> {
    let own = own_id();
    let parents = LazyCell::new(|| {
        Vec::from_iter(ids_in("/proc").filter_map(|id| Some((id, *stat(id)?.1.get(1)? as u32))))
    });
    // Some kernels are built without the lists of children.
    let has_lists = Path::new("/proc/thread-self/children").exists();
    let children = |id: u32| -> Vec<u32> {
        let threads = Vec::from_iter(ids_in(format!("/proc/{id}/task")));
        let is_hidden = threads.is_empty() && cpu_time(id).is_some();
        if is_hidden || !has_lists {
            return parents.iter().filter(|&&(_, parent)| parent == id).map(|&(child, _)| child).collect();
        }
        let lists = threads.iter().filter_map(|thread| read(format!("/proc/{id}/task/{thread}/children")));
        lists.collect::<String>().split_whitespace().filter_map(|child| child.parse().ok()).collect()
    };
    let mut found = own.map_or_else(Vec::new, children);
    let mut visited = 0;
    while let Some(&id) = found.get(visited) {
        found.extend(children(id));
        visited += 1;
    }
    found
}
