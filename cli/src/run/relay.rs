//! The process through which a job's pagers reach a remote store.
//!
//! It is not the supervisor, because a job goes on if that is killed. It has a session of its own, so that it
//! renews the job's keys while the job is suspended, and deletes them after Ctrl-C. It takes no signals,
//! because systemd and Slurm send theirs to every process, and the job's handlers need their pages.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use pagetide::internals::{PASSWORD, Proxy, cannot_reach};

use super::tuning::{LAST_PAGERS, NEXT_PAGER};

pub struct Relay {
    child: Child,
    pub store: String,
}

impl Relay {
    pub fn start(url: &str, password: &OsStr) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("pagetide").arg("relay").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot start the relay to the store; mount /proc")?;
        // On a command line anyone could read the password, and in the environment the job could.
        let fields = [url.as_bytes(), b"\0", password.as_bytes(), b"\0"].concat();
        child.stdin.as_mut().expect("it is piped").write_all(&fields)?;
        let mut store = String::new();
        BufReader::new(child.stdout.as_mut().expect("it is piped")).read_line(&mut store)?;
        let relay = Self { child, store: store.trim_end().to_owned() };
        match relay.store.as_str() {
            store if store.starts_with("relay://") => Ok(relay),
            "" => bail!("the relay to the store has ended without a word; try `pagetide doctor --store`"),
            error => bail!("{error}"),
        }
    }
}

impl Drop for Relay {
    /// Waits until the job's keys have gone, unless some of its processes live on.
    fn drop(&mut self) {
        if self.child.stdin.take().is_some_and(|mut pipe| pipe.write_all(b"\n").is_ok()) {
            let _ = self.child.stdout.as_mut().map(|pipe| pipe.read(&mut [0]));
        }
    }
}

fn read_field() -> Result<OsString> {
    let field = io::stdin().lock().split(0).next().context("only `pagetide run` starts a relay")??;
    Ok(OsString::from_vec(field))
}

/// The relay's own `main`.
pub fn serve() -> Result<ExitCode> {
    SigSet::all().thread_block()?;
    // It may wait for a server, and until there is a job that is of use to the supervisor alone.
    let _ = prctl::set_pdeathsig(Signal::SIGKILL);
    let _ = nix::unistd::setsid();
    let _ = prctl::set_name(c"pagetide-relay");
    // SAFETY: nothing in this process owns a descriptor yet. The rest are for the job to close.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    // Its memory counts against the job's limit, and each arena would keep what its threads have freed.
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers, and there is no other thread yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));

    let url = read_field()?;
    let password = read_field()?;
    // SAFETY: there is no other thread yet.
    unsafe { std::env::set_var(PASSWORD, password) };
    let mut out = io::stdout();
    let proxy = match Proxy::start(&url.to_string_lossy()) {
        Ok(proxy) => proxy,
        Err(cause) => {
            writeln!(out, "{}", cannot_reach(cause).to_string().replace('\n', " "))?;
            return Ok(ExitCode::FAILURE);
        }
    };
    let _ = prctl::set_pdeathsig(None);
    writeln!(out, "{}", proxy.store())?;
    let has_ended = io::stdin().lines().next().is_some();
    if !(has_ended && proxy.await_pagers(false, LAST_PAGERS)) {
        let _ = writeln!(out);
        while proxy.await_pagers(true, NEXT_PAGER) {
            proxy.await_pagers(false, Duration::MAX);
        }
    }
    Ok(ExitCode::SUCCESS)
}
