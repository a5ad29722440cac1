//! Stands between the command and whoever started us, as little noticed as can be.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use nix::unistd::{Pid, getpgid, getpgrp, getsid};
use pagetide::internals::control_block::PROGRAM_VARIABLE;

use super::inspect;
use super::summary::Summary;
use super::tuning::TICK_SPACING;

static IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);

/// Rust's runtime ignores the signal before `main`, so only a constructor sees what we were given.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        // SAFETY: the handler is put back at once, and no other thread runs yet.
        unsafe {
            let given = libc::signal(libc::SIGPIPE, libc::SIG_IGN);
            libc::signal(libc::SIGPIPE, given);
            IGNORED_SIGPIPE.store(given == libc::SIG_IGN, Relaxed);
        }
    }
    note
};

/// One of the ways of keeping a command's memory in bounds.
pub trait Overseer {
    /// What the command needs in its environment.
    fn variables(&self) -> Vec<(&'static str, OsString)>;
    /// Whether they go after all of the command's own, from where they are taken away again.
    fn hides_variables(&self) -> bool;
    /// A program that takes those variables, and runs the command in its own place.
    fn launcher(&self) -> Option<&Path> {
        None
    }
    /// Whether the command is to go on if we are killed.
    fn is_optional(&self) -> bool;
    /// Returns when to call it again.
    fn tick(&mut self) -> Duration;
    fn finish(self: Box<Self>, ending: &Ending) -> anyhow::Result<Option<Summary>>;
}

/// C strings, and a list of their addresses that ends with a null one.
fn c_list(words: impl Iterator<Item = OsString>) -> io::Result<(Vec<CString>, Vec<usize>)> {
    let words = words.map(|word| CString::new(word.into_vec())).collect::<Result<Vec<_>, _>>()?;
    let addresses = words.iter().map(|word| word.as_ptr() as usize).chain([0]).collect();
    Ok((words, addresses))
}

/// Starts the command with the signals and descriptors that we were given, and lets go of our copies.
pub fn spawn(words: &[OsString], overseer: &dyn Overseer) -> io::Result<Pid> {
    let added = overseer.variables();
    let is_optional = overseer.is_optional();
    let kept = std::env::vars_os()
        .filter(|(name, _)| overseer.hides_variables() || added.iter().all(|(ours, _)| name != ours));
    let variables = kept.chain(added.iter().map(|(name, value)| (name.into(), value.clone())));
    // `Command` would sort the environment.
    let entry = |(name, value): (OsString, OsString)| [name, value].join("=".as_ref());
    let entries: Vec<_> = variables.map(entry).collect();
    let environment = c_list(entries.iter().cloned())?;
    let launch = match (overseer.launcher(), inspect::find(&words[0])) {
        (Some(launcher), Some(program)) => {
            let entries = entries.into_iter().chain([entry((PROGRAM_VARIABLE.into(), program.into()))]);
            Some((CString::new(launcher.as_os_str().as_bytes())?, c_list(entries)?))
        }
        _ => None,
    };
    let arguments = c_list(words.iter().cloned())?;
    let mut command = Command::new(&words[0]);
    // A process whose parent has ended must stay in our sight.
    let _ = prctl::set_child_subreaper(is_optional);
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let parent = Pid::this();
    // SAFETY: the default action runs no code, and the closure makes only async-signal-safe calls.
    unsafe {
        let on_child = libc::signal(SIGCHLD, libc::SIG_DFL);
        command.pre_exec(move || {
            // SIGKILL cannot be passed on any other way.
            if !is_optional && (prctl::set_pdeathsig(Signal::SIGKILL).is_err() || Pid::parent() != parent) {
                return Err(Errno::ESRCH.into());
            }
            libc::signal(SIGCHLD, on_child);
            libc::signal(
                libc::SIGPIPE,
                if IGNORED_SIGPIPE.load(Relaxed) { libc::SIG_IGN } else { libc::SIG_DFL },
            );
            mask.thread_set_mask()?;
            let (names, arguments) = &arguments;
            // If the launcher cannot be run, the variables have the program's loader preload the layer.
            if let Some((launcher, (_, environment))) = &launch {
                libc::execve(launcher.as_ptr(), arguments.as_ptr().cast(), environment.as_ptr().cast());
            }
            let (_, environment) = &environment;
            libc::execvpe(names[0].as_ptr(), arguments.as_ptr().cast(), environment.as_ptr().cast());
            Err(io::Error::last_os_error())
        });
    }
    let child = Pid::from_raw(command.spawn()?.id() as i32);
    release_descriptors();
    // What we hold counts against the job's limit, and starting has left megabytes free.
    #[cfg(target_env = "gnu")]
    // SAFETY: the call frees no block.
    unsafe {
        libc::malloc_trim(0)
    };
    Ok(child)
}

/// The other end of a pipe must see it close when the command closes it.
fn release_descriptors() {
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (nix::unistd::dup2_stdin(&null), nix::unistd::dup2_stdout(&null));
    }
    let names = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|&fd| fd > libc::STDERR_FILENO) {
        // SAFETY: all that this program opens is close-on-exec, so these have no owner in it.
        unsafe {
            if libc::fcntl(fd, libc::F_GETFD) == 0 {
                libc::close(fd);
            }
        }
    }
}

pub struct Ending {
    pub status: ExitStatus,
    /// Of the command, or the largest of the processes that it waited for.
    pub peak_rss: u64,
}

/// Passes signals on until the command ends, and reaps orphans.
pub fn wait(child: Pid, overseer: &mut dyn Overseer) -> io::Result<Ending> {
    let mut next_tick = Instant::now();
    let mut is_stopped = false;
    let mut stop_asked = false;
    loop {
        // SAFETY: the structures are plain data, which the calls fill in.
        unsafe {
            let mut status = 0;
            let mut usage = std::mem::zeroed::<libc::rusage>();
            let changes = libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED;
            while let changed @ 1.. = Errno::result(libc::wait4(-1, &mut status, changes, &mut usage))? {
                if changed != child.as_raw() {
                    continue;
                }
                is_stopped = libc::WIFSTOPPED(status);
                if !is_stopped && !libc::WIFCONTINUED(status) {
                    let peak_rss = usage.ru_maxrss as u64 * 1024;
                    return Ok(Ending { status: ExitStatus::from_raw(status), peak_rss });
                }
            }
            // A shell takes the terminal back only once its own child has stopped.
            if is_stopped && std::mem::take(&mut stop_asked) {
                libc::raise(libc::SIGSTOP);
            }
            let mut info = std::mem::zeroed::<libc::siginfo_t>();
            let patience = TimeSpec::from(next_tick.saturating_duration_since(Instant::now()));
            let signal = libc::sigtimedwait(SigSet::all().as_ref(), &mut info, patience.as_ref());
            stop_asked = signal != SIGCONT && (stop_asked || matches!(signal, SIGTSTP | SIGTTIN | SIGTTOU));
            if signal > 0 && is_for_command(&info, child) {
                libc::kill(child.as_raw(), signal);
            }
        }
        if Instant::now() >= next_tick {
            let start = cpu_time();
            let pause = overseer.tick();
            next_tick = Instant::now() + pause.max((cpu_time() - start) * TICK_SPACING);
        }
    }
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

/// False for a signal that the command has had already, or has caused.
fn is_for_command(info: &libc::siginfo_t, child: Pid) -> bool {
    if info.si_code <= 0 {
        // SAFETY: a signal that a process has sent names its sender.
        return ![child, Pid::this()].contains(&Pid::from_raw(unsafe { info.si_pid() }));
    }
    match info.si_signo {
        SIGCHLD => false,
        SIGHUP | SIGCONT if getsid(None) == Ok(Pid::this()) => true,
        // The terminal sends these to the whole group.
        SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH | SIGHUP | SIGCONT => {
            getpgid(Some(child)) != Ok(getpgrp())
        }
        _ => true,
    }
}

impl Ending {
    /// Ends as the command did.
    pub fn pass_on(&self) -> ExitCode {
        let Some(signal) = self.status.signal() else {
            return ExitCode::from(self.status.code().unwrap_or_default() as u8);
        };
        // Our core would overwrite the command's.
        let _ = prctl::set_dumpable(false);
        // SAFETY: the default action runs no code, and the set is initialised before it is used.
        unsafe {
            let mut only = *SigSet::empty().as_ref();
            libc::sigaddset(&mut only, signal);
            libc::signal(signal, libc::SIG_DFL);
            libc::sigprocmask(libc::SIG_UNBLOCK, &only, std::ptr::null_mut());
            libc::raise(signal);
        }
        // The first process of a container cannot kill itself.
        ExitCode::from(128 + signal as u8)
    }
}
