//! The relay's end of the wire: one process that talks to the servers for all of a job's pagers.

use std::cell::{Cell, RefCell};
use std::io::{self, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use super::job::{Holding, Job, Keeper};
use super::lobby::Lobby;
use crate::base::tuning::remote::{PIECE_BYTES, TIMEOUT};
use crate::store::remote::link::{Part, Session};
use crate::store::remote::wire::*;
use crate::sys::process::{random_key, report};
use crate::sys::sched::sleep;
use crate::sys::thread::spawn;

/// Dropping it deletes the values that nobody holds.
pub struct Proxy {
    keeper: Keeper,
    address: String,
}

struct Shared {
    job: Arc<Job>,
    countersign: String,
}

impl Proxy {
    /// Reaches the servers at `url`, and listens for pagers.
    pub fn start(url: &str) -> io::Result<Self> {
        let (keeper, random) = (Keeper::start(url)?, || random_key().map(u128::from_ne_bytes));
        // Anyone can see the socket's name, but only the job has the token and the countersign.
        let address = format!("pagetide-{:032x}/{:032x}/{:032x}", random()?, random()?, random()?);
        let (socket, token, countersign) = parse(&address)?;
        let mut lobby = Lobby::new(UnixListener::bind_addr(&socket)?, token)?;
        let shared = Arc::new(Shared { job: keeper.job.clone(), countersign: countersign.into() });
        spawn("pagetide-listen", move || {
            loop {
                let shared = shared.clone();
                if let Err(cause) =
                    lobby.admit().and_then(|it| spawn("pagetide-relay", move || drop(shared.serve(it))))
                {
                    report(format_args!(
                        "the relay cannot serve a pager: {cause}; raise the limits on threads and open files"
                    ));
                    sleep(TIMEOUT);
                }
            }
        })?;
        Ok(Self { keeper, address })
    }

    /// The store to give the job's pagers.
    pub fn store(&self) -> String {
        format!("relay://{}", self.address)
    }

    /// Waits up to `patience` for there to be pagers, or none. Returns whether that came about.
    pub fn await_pagers(&self, wanted: bool, patience: Duration) -> bool {
        self.keeper.job.await_holders(wanted, patience)
    }
}

impl Shared {
    fn serve(&self, mut stream: UnixStream) -> io::Result<()> {
        stream.write_all(self.countersign.as_bytes())?;
        let mut wire = Wire::new(stream);
        match wire.receive()? {
            HOLD => {
                let holder = self.job.add_holder(&wire.words());
                let ended = self.hold(holder, &mut wire);
                self.job.remove_holder(holder);
                ended
            }
            kind => self.carry(Holding::new(&self.job, 0, kind == HASTY), &mut wire),
        }
    }

    fn hold(&self, holder: u64, wire: &mut Wire) -> io::Result<()> {
        wire.send(holder, self.job.cluster.name.as_bytes())?;
        loop {
            if wire.receive()? == NUMBERS {
                let numbers = self.job.numbers();
                wire.send_words(DONE, &[numbers.start, numbers.end])?;
            } else {
                self.job.forget(holder, &wire.words());
            }
        }
    }

    fn carry(&self, mut session: Holding, wire: &mut Wire) -> io::Result<()> {
        loop {
            let (tag, words) = (wire.receive()?, wire.words());
            let result = if let (PUT, [holder, parts @ ..]) = (tag, &*words) {
                session.holder = *holder;
                put(&mut session, &parts_of(parts), wire)?
            } else {
                let mut sent = Ok(());
                let result = session.get(&parts_of(&words), &mut |index, bytes| {
                    sent = std::mem::replace(&mut sent, Ok(())).and_then(|()| wire.send(index as u64, bytes));
                });
                sent.map(|()| result)?
            };
            match result {
                Ok(()) => wire.send(DONE, &[])?,
                Err(cause) => {
                    let tag = if cause.kind() == io::ErrorKind::StorageFull { FULL } else { FAILED };
                    wire.send(tag, cause.to_string().as_bytes())?;
                }
            }
        }
    }
}

/// The outer error is the wire's, and the inner one the servers'.
fn put(session: &mut Holding, parts: &[Part], wire: &mut Wire) -> io::Result<io::Result<()>> {
    let mut ends = vec![0];
    parts
        .iter()
        .for_each(|it| ends.push(ends[ends.len() - 1] + if is_pushed(it) { it.bytes.len() } else { 0 }));
    // They are kept until a server has them, since they may have to be sent again.
    let mut pushed = vec![0; ends[parts.len()]];
    wire.read_exact(&mut pushed)?;
    let (wire, has_broken) = (RefCell::new(wire), Cell::new(false));
    let result = session.put(parts, &|index, out: &mut dyn Write| match &parts[index] {
        part if is_pushed(part) => out.write_all(&pushed[ends[index]..ends[index + 1]]),
        part => pull(&mut wire.borrow_mut(), index, part.bytes.len(), out).unwrap_or_else(|_| {
            has_broken.set(true);
            // The client gives up at once on an error of this kind.
            Err(io::ErrorKind::InvalidInput.into())
        }),
    });
    if has_broken.get() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(result) }
}

/// Passes a large part on. All of it is read even if `out` fails, which keeps the wire in step.
fn pull(wire: &mut Wire, index: usize, len: usize, out: &mut dyn Write) -> io::Result<io::Result<()>> {
    wire.send(index as u64, &[]).and_then(|()| wire.flush())?;
    let mut passed = Ok(());
    for start in (0..len).step_by(PIECE_BYTES) {
        wire.receive_unframed(PIECE_BYTES.min(len - start))?;
        passed = passed.and_then(|()| out.write_all(&wire.bytes));
    }
    Ok(passed)
}
