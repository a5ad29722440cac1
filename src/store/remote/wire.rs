//! What passes between a pager and the relay of its job: frames of a tag, a length and that many bytes.
//!
//! A connection begins with the job's token, which the relay answers with a countersign, since anyone could take
//! the socket's name once the relay has gone. It then either holds values, for as long as it stays open in any
//! process, or carries a session.

use std::io::{self, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use super::link::Part;
use crate::base::tuning::remote::{PIECE_BYTES, RELAY_SILENCE};
use crate::sys::process::report;

/// Holds the values that follow. The answer's tag is the holder's id, and its bytes the servers' name.
pub const HOLD: u64 = u64::MAX;
/// The answer is a range of numbers.
pub const NUMBERS: u64 = HOLD - 1;
pub const FORGET: u64 = HOLD - 2;
/// Begin a session.
pub const PATIENT: u64 = HOLD - 3;
pub const HASTY: u64 = HOLD - 4;
/// The holder's id and the parts. The bytes of those that are [pushed](is_pushed) follow, unframed. The relay asks
/// for any other by its index whenever a server is ready for it, so it never holds a large value.
pub const PUT: u64 = HOLD - 5;
/// The parts. Each comes back under its index, before the outcome.
pub const GET: u64 = HOLD - 6;
/// Outcomes. The last two have a message.
pub const DONE: u64 = HOLD - 7;
pub const FULL: u64 = HOLD - 8;
pub const FAILED: u64 = HOLD - 9;

/// The socket's name, the token and the countersign, from the address that pagers are given.
pub fn parse(address: &str) -> io::Result<(SocketAddr, &str, &str)> {
    let (name, secrets) = address.split_once('/').ok_or(io::ErrorKind::InvalidInput)?;
    let (token, countersign) = secrets.split_once('/').ok_or(io::ErrorKind::InvalidInput)?;
    Ok((SocketAddr::from_abstract_name(name)?, token, countersign))
}

/// It takes as long wherever they differ.
pub fn is_same(given: &[u8], secret: &str) -> bool {
    let differences = given.iter().zip(secret.bytes()).fold(0, |bits, (given, known)| bits | given ^ known);
    given.len() == secret.len() && differences == 0
}

pub fn is_pushed(part: &Part) -> bool {
    part.bytes.len() <= PIECE_BYTES
}

pub fn words_of(parts: &[Part]) -> impl Iterator<Item = u64> {
    parts.iter().flat_map(|part| [part.value, part.bytes.start as u64, part.bytes.end as u64])
}

#[cfg(feature = "redis")]
pub fn parts_of(words: &[u64]) -> Vec<Part> {
    words.chunks_exact(3).map(|it| Part { value: it[0], bytes: it[1] as usize..it[2] as usize }).collect()
}

struct Socket(UnixStream);

impl Read for Socket {
    /// Only a pager's end has a timeout. The relay says why it waits, but not if it has been stopped.
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    report("still waiting for the job's relay, the process `pagetide relay`");
                }
                result => return result,
            }
        }
    }
}

pub struct Wire {
    input: BufReader<Socket>,
    output: Vec<u8>,
    /// The bytes of the last frame.
    pub bytes: Vec<u8>,
}

impl Wire {
    pub fn new(stream: UnixStream) -> Self {
        Self { input: BufReader::new(Socket(stream)), output: Vec::new(), bytes: Vec::new() }
    }

    pub fn connect(address: &str) -> io::Result<Self> {
        let (socket, token, countersign) = parse(address)?;
        // The copy cannot take the number of a standard stream that is closed.
        let stream = UnixStream::connect_addr(&socket)?.try_clone()?;
        stream.set_read_timeout(Some(RELAY_SILENCE))?;
        let mut wire = Self::new(stream);
        wire.stream().write_all(token.as_bytes())?;
        wire.receive_unframed(countersign.len())?;
        if !is_same(&wire.bytes, countersign) {
            return Err(io::Error::other("another process has taken its place"));
        }
        Ok(wire)
    }

    pub fn stream(&self) -> &UnixStream {
        &self.input.get_ref().0
    }

    pub fn send(&mut self, tag: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytemuck::bytes_of(&[tag, bytes.len() as u64]))?;
        self.write_all(bytes)
    }

    pub fn send_words(&mut self, tag: u64, words: &[u64]) -> io::Result<()> {
        self.send(tag, bytemuck::cast_slice(words))
    }

    #[cfg(feature = "redis")]
    pub fn read_exact(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.input.read_exact(bytes)
    }

    /// Sends what is waiting, and returns the tag of the next frame.
    pub fn receive(&mut self) -> io::Result<u64> {
        self.flush()?;
        let mut head = [0u64; 2];
        self.input.read_exact(bytemuck::bytes_of_mut(&mut head))?;
        self.receive_unframed(head[1] as usize).map(|()| head[0])
    }

    pub fn receive_unframed(&mut self, len: usize) -> io::Result<()> {
        self.bytes.resize(len, 0);
        self.input.read_exact(&mut self.bytes)
    }

    pub fn words(&self) -> Vec<u64> {
        self.bytes.chunks_exact(8).map(bytemuck::pod_read_unaligned).collect()
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.output.len() + bytes.len() > PIECE_BYTES {
            self.flush()?;
        }
        if bytes.len() >= PIECE_BYTES {
            return self.stream().write(bytes);
        }
        self.output.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let sent = self.stream().write_all(&self.output);
        self.output.clear();
        sent
    }
}
