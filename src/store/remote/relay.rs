//! A [`Link`] through the process that `pagetide run` starts. That one has the client, the C library and
//! the password, none of which a pager inside another program can count on.

use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::link::{Body, Link, Part, Session, Sink};
use super::wire::*;
use crate::store::lease::Lent;
use crate::store::{Inheritance, Lease};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;

pub struct Relay {
    address: String,
    name: String,
    holder: Mutex<Holder, LEAF>,
}

/// The relay keeps a holder's values until its connection closes.
struct Holder {
    id: u64,
    wire: Wire,
}

fn unreachable(cause: io::Error) -> io::Error {
    io::Error::other(format!("the job's relay, the process `pagetide relay`, cannot be reached ({cause})"))
}

impl Holder {
    fn new(address: &str, values: &[u64]) -> io::Result<Self> {
        let mut wire = Wire::connect(address).map_err(unreachable)?;
        let id = wire.send_words(HOLD, values).and_then(|()| wire.receive()).map_err(unreachable)?;
        Ok(Self { id, wire })
    }
}

impl Relay {
    pub fn connect(address: &str) -> io::Result<Self> {
        let holder = Holder::new(address, &[])?;
        let name = String::from_utf8_lossy(&holder.wire.bytes).into_owned();
        Ok(Self { address: address.into(), name, holder: Mutex::new(holder) })
    }
}

impl Link for Relay {
    fn name(&self) -> &str {
        &self.name
    }

    fn numbers(&self) -> io::Result<Range<u64>> {
        let wire = &mut self.holder.lock().wire;
        wire.send(NUMBERS, &[]).and_then(|()| wire.receive()).map_err(unreachable)?;
        Ok(wire.words()[0]..wire.words()[1])
    }

    fn open(&self, haste: bool) -> io::Result<Box<dyn Session>> {
        let mut wire = Wire::connect(&self.address).map_err(unreachable)?;
        wire.send(if haste { HASTY } else { PATIENT }, &[])?;
        Ok(Box::new(Relayed { holder: self.holder.lock().id, wire: Some(wire) }))
    }

    fn forget(&self, values: &[u64]) {
        let wire = &mut self.holder.lock().wire;
        // Without a relay the values expire.
        let _ = wire.send_words(FORGET, values).and_then(|()| wire.flush());
    }

    fn lease(&self, values: Vec<u64>) -> io::Result<Lease> {
        Ok(Box::new(Loan { address: self.address.clone(), values }))
    }

    fn inherit(&self, inheritance: Inheritance) -> io::Result<()> {
        inheritance.into_owner().map(|holder| *self.holder.lock() = holder)
    }
}

/// The parent forgets none of the values while it is frozen for the fork, by when this has been opened.
struct Loan {
    address: String,
    values: Vec<u64>,
}

impl Lent for Loan {
    fn open(&self) -> io::Result<Inheritance> {
        let holder = Holder::new(&self.address, &self.values)?;
        Ok(Inheritance::new(vec![holder.wire.stream().as_raw_fd()], holder))
    }
}

struct Relayed {
    holder: u64,
    /// `None` once it has broken, perhaps in the middle of a frame.
    wire: Option<Wire>,
}

impl Relayed {
    /// `answer` takes each frame that is about a part, with that part's index.
    fn exchange(
        &mut self,
        send: impl FnOnce(&mut Wire) -> io::Result<()>,
        mut answer: impl FnMut(&mut Wire, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut wire = self.wire.take().ok_or_else(|| unreachable(io::ErrorKind::BrokenPipe.into()))?;
        send(&mut wire).map_err(unreachable)?;
        let kind = loop {
            match wire.receive().map_err(unreachable)? {
                DONE => break None,
                FULL => break Some(io::ErrorKind::StorageFull),
                FAILED => break Some(io::ErrorKind::Other),
                index => answer(&mut wire, index as usize).map_err(unreachable)?,
            }
        };
        let wire = self.wire.insert(wire);
        kind.map_or(Ok(()), |kind| Err(io::Error::new(kind, String::from_utf8_lossy(&wire.bytes))))
    }
}

impl Session for Relayed {
    fn put(&mut self, parts: &[Part], body: Body<'_>) -> io::Result<()> {
        let words: Vec<_> = [self.holder].into_iter().chain(words_of(parts)).collect();
        let send = |wire: &mut Wire| {
            wire.send_words(PUT, &words)?;
            (0..parts.len()).filter(|&index| is_pushed(&parts[index])).try_for_each(|index| body(index, wire))
        };
        self.exchange(send, |wire, index| body(index, wire))
    }

    fn get(&mut self, parts: &[Part], sink: Sink<'_>) -> io::Result<()> {
        let take = |wire: &mut Wire, index| {
            sink(index, &wire.bytes);
            Ok(())
        };
        self.exchange(|wire| wire.send_words(GET, &Vec::from_iter(words_of(parts))), take)
    }
}
