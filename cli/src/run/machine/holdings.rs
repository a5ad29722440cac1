//! What a job's processes explain of the memory in use: their own, their code, and the kernel's for them.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::time::ClockId;

use super::code::{Code, FileId};
use crate::run::procfs::{kibibytes, number, of_live_thread_in};

/// A reading waits this many times as long as the last one took, so that it costs a share of one core.
const SPACING: u32 = 50;
/// The code of one process is read at a time, and no more often than this.
const CODE_PERIOD: Duration = Duration::from_millis(20);

// The most that the kernel ordinarily keeps for each of these, beside page tables.
/// Its stack of 16 KiB, and its task with the processor's registers.
const PER_THREAD: usize = 32 << 10;
/// Its address space, its tables of signals and files, and a full pipe.
const PER_PROCESS: usize = 96 << 10;
const PER_DESCRIPTOR: usize = 1 << 10;
/// Paging by protection makes tens of thousands.
const PER_MAPPING: usize = 384;

#[derive(Default)]
struct Holder {
    anonymous: usize,
    /// All but that for its mappings.
    kernel: usize,
    /// Stands in for its code until that has been read, and if it cannot be.
    rough_code: usize,
    code: Option<Code>,
}

impl Holder {
    fn read_status(&mut self, process: &Path) {
        let status = of_live_thread_in(process, "status", "RssAnon:").unwrap_or_default();
        let bytes = |name| kibibytes(&status, name).unwrap_or(0);
        let count = |name| number(&status, name).unwrap_or(0);
        self.anonymous = bytes("RssAnon:");
        self.kernel = PER_PROCESS
            + bytes("VmPTE:")
            + count("Threads:") * PER_THREAD
            + count("FDSize:") * PER_DESCRIPTOR;
        self.rough_code = bytes("RssFile:").min(bytes("VmExe:") + bytes("VmLib:"));
    }
}

/// Lets a piece of work be done only so often.
struct Pace(Instant);

impl Pace {
    fn run(&mut self, least: Duration, work: impl FnOnce()) {
        let cpu_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
        if Instant::now() < self.0 {
            return;
        }
        let start = cpu_time();
        work();
        self.0 = Instant::now() + least.max((cpu_time() - start) * SPACING);
    }
}

pub struct Holdings {
    proc: PathBuf,
    holders: BTreeMap<u32, Holder>,
    status_pace: Pace,
    code_pace: Pace,
    /// The process whose code was read last.
    turn: u32,
    /// For each file that a process still runs from: the most that one has of it in RAM, now and ever.
    files: HashMap<FileId, (usize, usize)>,
}

impl Holdings {
    pub fn new(root: &Path) -> Self {
        Self {
            proc: root.join("proc"),
            holders: BTreeMap::new(),
            status_pace: Pace(Instant::now()),
            code_pace: Pace(Instant::now()),
            turn: 0,
            files: HashMap::new(),
        }
    }

    /// Reads new processes at once, and the others when they are due.
    ///
    /// Our own code does not count. The kernel maps most of the command's file for the little that a look runs.
    pub fn update(&mut self, processes: &[u32]) {
        let directory = |id: u32| self.proc.join(id.to_string());
        let mut known = std::mem::take(&mut self.holders);
        self.status_pace.run(Duration::ZERO, || {
            known.iter_mut().for_each(|(&id, holder)| holder.read_status(&directory(id)));
        });
        for &id in processes {
            let holder = known.remove(&id).unwrap_or_else(|| {
                let mut holder = Holder::default();
                holder.read_status(&directory(id));
                holder
            });
            let code = if id == std::process::id() { Some(Code::default()) } else { holder.code };
            self.holders.insert(id, Holder { code, ..holder });
        }
        self.code_pace.run(CODE_PERIOD, || {
            let next = self.holders.range(self.turn + 1..).next().or(self.holders.first_key_value());
            self.turn = next.map_or(0, |(&id, _)| id);
            if let Some(holder) = self.holders.get_mut(&self.turn).filter(|_| self.turn != std::process::id())
            {
                holder.code = Code::read(&directory(self.turn));
            }
            self.files = tally(&self.holders, &self.files);
        });
    }

    /// Pages that forks share are counted once for each.
    pub fn anonymous(&self) -> usize {
        self.holders.values().map(|holder| holder.anonymous).sum()
    }

    /// The most kernel memory that the processes account for.
    pub fn kernel(&self) -> usize {
        let mappings = |holder: &Holder| Some(holder.code.as_ref()?.mappings);
        // One that has not been read may be a fork of any other.
        let most = self.holders.values().filter_map(mappings).max().unwrap_or(0);
        self.holders
            .values()
            .map(|holder| holder.kernel + mappings(holder).unwrap_or(most) * PER_MAPPING)
            .sum()
    }

    /// The code that is in RAM, and the most that has been of the same files.
    pub fn code(&self) -> (usize, usize) {
        let unread = self.holders.values().filter(|holder| holder.code.is_none());
        let rough = unread.map(|holder| holder.rough_code).max().unwrap_or(0);
        let now: usize = self.files.values().map(|&(now, _)| now).sum();
        let ever: usize = self.files.values().map(|&(_, ever)| ever).sum();
        (now.max(rough), ever.max(rough))
    }
}

/// Processes that run from one file mostly use the same pages of it.
fn tally(
    holders: &BTreeMap<u32, Holder>,
    before: &HashMap<FileId, (usize, usize)>,
) -> HashMap<FileId, (usize, usize)> {
    let mut most = HashMap::<&FileId, usize>::new();
    for (file, &bytes) in
        holders.values().filter_map(|holder| holder.code.as_ref()).flat_map(|code| &code.files)
    {
        let entry = most.entry(file).or_default();
        *entry = bytes.max(*entry);
    }
    let ever = |file| before.get(file).map_or(0, |&(_, ever)| ever);
    most.into_iter().map(|(file, now)| (file.clone(), (now, now.max(ever(file))))).collect()
}
