//! A directory that any user can work in, and commands with deadlines.

use std::fmt::{self, Display};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const BUDGET: u64 = 16 * MIB;
const NOBODY: u32 = 65534;
const DEADLINE: Duration = Duration::from_secs(180);

pub struct Sandbox {
    directory: TempDir,
    /// Another user than the one who runs the tests.
    pub user: Option<u32>,
    /// Its commands are refused userfaultfd, as in a container, and so hear of faults by signals.
    pub by_signals: bool,
}

#[derive(Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    pub peak_rss: u64,
    /// Of all the processes together, as far as it was watched.
    pub peak_pss: u64,
}

pub fn is_root() -> bool {
    // SAFETY: the call takes no arguments.
    unsafe { libc::geteuid() == 0 }
}

/// One sandbox for whoever runs the tests and, if that is root, one for an ordinary user.
pub fn sandboxes() -> impl Iterator<Item = Sandbox> {
    [None].into_iter().chain(is_root().then_some(Some(NOBODY))).map(Sandbox::new)
}

/// As `sandboxes`, and one that does without userfaultfd.
pub fn all_ways() -> impl Iterator<Item = Sandbox> {
    sandboxes().chain(std::iter::once_with(|| Sandbox { by_signals: true, ..sandbox() }))
}

/// The two ways of hearing faults, with the least privilege. With PAGETIDE_TEST_ALL set, as `all_ways`.
///
/// This is for what root does no differently. Root's userfaultfd serves the kernel's own faults too, so it only
/// forgives more.
pub fn both_ways() -> impl Iterator<Item = Sandbox> {
    let wants_all = std::env::var_os("PAGETIDE_TEST_ALL").is_some();
    all_ways().skip(usize::from(is_root() && !wants_all))
}

/// The part of Docker's default profile that concerns us.
fn refusal_of_userfaultfd() -> BpfProgram {
    let calls = [
        libc::SYS_userfaultfd,
        libc::SYS_io_uring_setup,
        libc::SYS_io_uring_enter,
        libc::SYS_io_uring_register,
    ];
    let rules = calls.map(|call| (call, Vec::new())).into();
    let (refusal, machine) =
        (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH.try_into().unwrap());
    SeccompFilter::new(rules, SeccompAction::Allow, refusal, machine).unwrap().try_into().unwrap()
}

/// The anonymous memory of a process and its descendants.
fn pss(id: u32) -> u64 {
    let read = |path: PathBuf| fs::read_to_string(path).unwrap_or_default();
    let threads = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
    let children: String = threads.map(|thread| read(thread.path().join("children"))).collect();
    let rollup = read(format!("/proc/{id}/smaps_rollup").into());
    let own = rollup
        .lines()
        .find_map(|line| line.strip_prefix("Pss_Anon:")?.split_whitespace().next()?.parse().ok());
    own.unwrap_or(0) * 1024
        + children.split_whitespace().map(|child| pss(child.parse().unwrap())).sum::<u64>()
}

/// The sandbox with the least privilege.
pub fn sandbox() -> Sandbox {
    sandboxes().last().unwrap()
}

/// Says that a test cannot run. With PAGETIDE_TEST_ALL set, that fails it.
pub fn skip(missing: &str) {
    assert!(std::env::var_os("PAGETIDE_TEST_ALL").is_none(), "this test needs {missing}");
    let line = format!("skipped: {} needs {missing}\n", std::thread::current().name().unwrap());
    io::Write::write_all(&mut io::stderr(), line.as_bytes()).unwrap();
}

impl Sandbox {
    fn new(user: Option<u32>) -> Self {
        let directory = TempDir::with_prefix_in("pagetide-test-", "/var/tmp").unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        std::os::unix::fs::chown(&directory, user, user).unwrap();
        let sandbox = Self { directory, user, by_signals: false };
        sandbox.import(Path::new(env!("CARGO_BIN_EXE_pagetide")), "pagetide");
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// A copy made here could be open for writing in another test's fork, and could then not be run.
    pub fn import(&self, file: &Path, name: &str) {
        let is_public = file.metadata().unwrap().permissions().mode() & 0o005 == 0o005;
        if !is_public || fs::hard_link(file, self.path(name)).is_err() {
            assert!(Command::new("install").args([file, &self.path(name)]).status().unwrap().success());
        }
    }

    /// Whether `source` compiles to `name`.
    pub fn compile(&self, source: &str, name: &str, flags: &[&str]) -> bool {
        fs::write(self.path("source.c"), source).unwrap();
        let mut cc = Command::new("cc");
        cc.current_dir(&self.directory).args(["source.c", "-o", name]).args(flags).status().unwrap().success()
    }

    pub fn plain(&self, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(&self.directory).process_group(0).stdin(Stdio::null());
        for name in ["HOME", "TMPDIR", "PAGETIDE_SWAP_DIR"] {
            command.env(name, self.directory.path());
        }
        command
            .env("PATH", "/usr/local/bin:/usr/bin:/bin")
            .env("LC_ALL", "C")
            .env("OPENBLAS_NUM_THREADS", "1");
        command
            .stdout(File::create(self.path("stdout")).unwrap())
            .stderr(File::create(self.path("stderr")).unwrap());
        command.env("XDG_CACHE_HOME", self.path(".cache"));
        if self.by_signals {
            let filter = refusal_of_userfaultfd();
            // SAFETY: it only makes two system calls.
            unsafe {
                command.pre_exec(move || {
                    seccompiler::apply_filter(&filter).map_err(|_| io::Error::last_os_error())
                })
            };
        }
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// `words` are flags and then the command.
    pub fn paged(&self, words: &[&str]) -> Command {
        self.plain(&[&["./pagetide", "run", "--budget", &BUDGET.to_string()], words].concat())
    }

    /// As `paged`, with one limit for everything.
    pub fn limited(&self, limit: u64, words: &[&str]) -> Command {
        self.plain(&[&["./pagetide", "run", "--memory", &limit.to_string()], words].concat())
    }

    /// As `run`, and measures the memory from outside.
    pub fn watch(&self, command: &mut Command) -> Outcome {
        let child = command.spawn().unwrap();
        let mut recent = [0; 3];
        let mut peak_pss = 0;
        let id = child.id();
        let outcome = self.finish_with(child, || {
            // The processes are read one after another, and a child of `vfork` shows its parent's memory.
            recent = [pss(id), recent[0], recent[1]];
            peak_pss = recent.into_iter().min().unwrap().max(peak_pss);
            std::thread::sleep(Duration::from_millis(20));
        });
        Outcome { peak_pss, ..outcome }
    }

    pub fn run(&self, command: &mut Command) -> Outcome {
        self.finish(command.spawn().unwrap())
    }

    pub fn output(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into_owned()
    }

    pub fn wait_until(&self, child: &Child, mut is_done: impl FnMut() -> bool) {
        let start = Instant::now();
        while !is_done() {
            if start.elapsed() > DEADLINE {
                // SAFETY: the call takes no pointers, and the group is the child's own.
                unsafe { libc::killpg(child.id() as i32, libc::SIGKILL) };
                panic!("out of time after: {}{}", self.output("stdout"), self.output("stderr"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub fn finish(&self, child: Child) -> Outcome {
        self.finish_with(child, || ())
    }

    fn finish_with(&self, child: Child, mut meanwhile: impl FnMut()) -> Outcome {
        // SAFETY: `rusage` is plain data, and the pointers are to locals.
        let (status, usage) = unsafe {
            let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
            self.wait_until(&child, || {
                meanwhile();
                libc::wait4(child.id() as i32, &mut status, libc::WNOHANG, &mut usage) != 0
            });
            (ExitStatus::from_raw(status), usage)
        };
        let (stdout, stderr) = (self.output("stdout"), self.output("stderr"));
        Outcome { status, stdout, stderr, peak_rss: usage.ru_maxrss as u64 * 1024, peak_pss: 0 }
    }
}

impl Display for Sandbox {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let user = if self.user.is_some() { "as an ordinary user" } else { "as the tests' own user" };
        write!(out, "{user}{}", if self.by_signals { ", without userfaultfd" } else { "" })
    }
}

impl Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "({})\n{}{}", self.status, self.stdout, self.stderr)
    }
}

impl Outcome {
    /// The lines of standard error, but for those that a slow machine or a job that cannot be paged may earn.
    pub fn complaints(&self) -> Vec<&str> {
        let is_expected = |line: &str| line.contains("waiting for pages") || line.contains("above its limit");
        self.stderr.lines().filter(|line| !is_expected(line)).collect()
    }

    #[track_caller]
    pub fn assert_within(&self, limit: u64) {
        assert!(self.peak_pss <= limit + limit / 50 + 8 * MIB, "the limit was {limit}: {self:#?}");
    }

    #[track_caller]
    pub fn assert_clean(self) -> Self {
        assert!(self.status.success() && self.stderr.is_empty(), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn assert_says(&self, status: i32, message: &str) {
        assert!(self.status.code() == Some(status) && self.stderr.contains(message), "{self:#?}");
    }
}
