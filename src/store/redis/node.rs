//! One connection to one server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::time::Duration;

use redis::{Arg, Cmd, InfoDict, Parser, Value, cmd};

use super::refusal::explain;
use super::settings::{Address, Settings};
use super::stream::{Stream, convert, silence};
use crate::base::tuning::remote::PIECE_BYTES;

/// No server's error is nearly as long.
const LONGEST_LINE: u64 = 64 << 10;

/// After any error it must be dropped, as replies may be outstanding.
pub struct Node {
    stream: BufReader<Stream>,
    unsent: Vec<u8>,
    /// The server's `maxmemory-policy`, if that lets it evict.
    pub evicts: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    String(&'a [u8]),
    /// A server's refusal is a value like any other.
    Line(Value),
}

pub fn nonsense() -> io::Error {
    io::Error::other("its reply makes no sense")
}

/// The crate's parser takes a string 8 KiB at a time and copies it twice, which costs more than decrypting it.
fn read_reply<'a>(stream: &mut impl BufRead, buffer: &'a mut [u8]) -> io::Result<Reply<'a>> {
    let mut line = Vec::new();
    stream.take(LONGEST_LINE).read_until(b'\n', &mut line).map_err(convert)?;
    if line.is_empty() {
        return Err(io::Error::other("it has closed the connection"));
    }
    let Some(digits) = line.strip_prefix(b"$") else {
        return redis::parse_redis_value(&line).map(Reply::Line).map_err(|_| nonsense());
    };
    let len: Option<usize> =
        str::from_utf8(digits).ok().and_then(|text| text.strip_suffix("\r\n")?.parse().ok());
    let string = len.and_then(|len| buffer.get_mut(..len)).ok_or_else(nonsense)?;
    let mut end = [0; 2];
    stream.read_exact(string).and_then(|()| stream.read_exact(&mut end)).map_err(convert)?;
    if end == *b"\r\n" { Ok(Reply::String(string)) } else { Err(nonsense()) }
}

pub fn name_of(command: &Cmd) -> &str {
    match command.args_iter().next() {
        Some(Arg::Simple(name)) => str::from_utf8(name).unwrap_or_default(),
        _ => "",
    }
}

impl Node {
    pub fn connect(settings: &Settings, address: Address, timeout: Duration) -> io::Result<Self> {
        let stream = BufReader::new(Stream::connect(settings, &address, timeout)?);
        let mut node = Self { stream, unsent: Vec::new(), evicts: None };
        if let Some(password) = settings.login.password() {
            node.log_in(settings.login.username(), password)?;
        }
        if settings.login.db() != 0 {
            node.ask(cmd("SELECT").arg(settings.login.db()))?;
        }
        node.evicts = node.info("memory", "maxmemory_policy")?.filter(|policy| policy != "noeviction");
        Ok(node)
    }

    fn log_in(&mut self, user: Option<&str>, password: &str) -> io::Result<()> {
        match self.ask(cmd("AUTH").arg(user).arg(password)) {
            // Before Redis 6 there are no users.
            Err(cause) if user.is_some() && cause.to_string().contains("wrong number of arguments") => {
                self.log_in(None, password)
            }
            result => result.map(drop),
        }
    }

    pub fn info(&mut self, section: &str, field: &str) -> io::Result<Option<String>> {
        let info: InfoDict =
            redis::from_redis_value(self.ask(cmd("INFO").arg(section))?).map_err(|_| nonsense())?;
        Ok(info.get(field))
    }

    /// A server's refusal is an error.
    pub fn ask(&mut self, command: &Cmd) -> io::Result<Value> {
        match self.exchange(command)? {
            Value::ServerError(refusal) => Err(explain(name_of(command), &refusal)),
            reply => Ok(reply),
        }
    }

    /// A server's refusal is a value like any other.
    pub fn exchange(&mut self, command: &Cmd) -> io::Result<Value> {
        self.queue(command);
        self.flush()?;
        // A parser reads ahead, which loses nothing, as no other reply follows.
        let reply = Parser::new().parse_value(&mut self.stream);
        reply
            .map_err(|error| if error.is_timeout() { silence() } else { io::Error::other(error.to_string()) })
    }

    pub fn queue(&mut self, command: &Cmd) {
        command.write_packed_command(&mut self.unsent);
    }

    /// The reply to a command that was queued, which is one line or a string that fits in `buffer`.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<Reply<'a>> {
        read_reply(&mut self.stream, buffer)
    }
}

impl Write for Node {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent.len() + bytes.len() > PIECE_BYTES {
            self.flush()?;
        }
        if bytes.len() >= PIECE_BYTES {
            self.stream.get_mut().send(bytes)?;
        } else {
            self.unsent.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        let sent = self.stream.get_mut().send(&self.unsent);
        self.unsent.clear();
        sent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_read_one_at_a_time() {
        let mut stream = &b"+OK\r\n$4\r\na\r\nb\r\n$0\r\n\r\n:3\r\n-MOVED 1 node:7\r\n"[..];
        let buffer = &mut [0; 4];
        assert_eq!(read_reply(&mut stream, buffer).unwrap(), Reply::Line(Value::Okay));
        assert_eq!(read_reply(&mut stream, buffer).unwrap(), Reply::String(b"a\r\nb"));
        assert_eq!(read_reply(&mut stream, buffer).unwrap(), Reply::String(b""));
        assert_eq!(read_reply(&mut stream, buffer).unwrap(), Reply::Line(Value::Int(3)));
        let refusal = read_reply(&mut stream, buffer).unwrap();
        assert!(matches!(refusal, Reply::Line(Value::ServerError(error)) if error.code() == "MOVED"));
        assert!(stream.is_empty());
    }

    #[test]
    fn a_reply_that_is_cut_short_or_too_long_is_an_error() {
        let replies = [
            "",
            "+OK",
            "$4",
            "$4\r\nabc",
            "$4\r\nabcd",
            "$3\r\nabcd\r\n",
            "$5\r\nabcde\r\n",
            "$-1\r\n",
            "*1\r\n:1\r\n",
        ];
        for reply in replies {
            assert!(read_reply(&mut reply.as_bytes(), &mut [0; 4]).is_err(), "{reply:?}");
        }
    }
}
