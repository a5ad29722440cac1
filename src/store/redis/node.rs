//! One connection to one server.

use std::io::{self, Write};
use std::time::Duration;

use redis::{Arg, Cmd, InfoDict, Parser, Value, cmd};

use super::refusal::explain;
use super::settings::{Address, Settings};
use super::stream::{Stream, silence};
use crate::base::tuning::remote::PIECE_BYTES;

/// After any error it must be dropped, as replies may be outstanding.
pub struct Node {
    stream: Stream,
    parser: Parser,
    unsent: Vec<u8>,
    /// The server's `maxmemory-policy`, if that lets it evict.
    pub evicts: Option<String>,
}

pub fn name_of(command: &Cmd) -> &str {
    match command.args_iter().next() {
        Some(Arg::Simple(name)) => str::from_utf8(name).unwrap_or_default(),
        _ => "",
    }
}

impl Node {
    pub fn connect(settings: &Settings, address: Address, timeout: Duration) -> io::Result<Self> {
        let stream = Stream::connect(settings, &address, timeout)?;
        let mut node = Self { stream, parser: Parser::new(), unsent: Vec::new(), evicts: None };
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
        let info: InfoDict = redis::from_redis_value(self.ask(cmd("INFO").arg(section))?)
            .map_err(|_| io::Error::other("its reply makes no sense"))?;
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
        self.receive()
    }

    pub fn queue(&mut self, command: &Cmd) {
        command.write_packed_command(&mut self.unsent);
    }

    /// A server's refusal is a value like any other.
    pub fn receive(&mut self) -> io::Result<Value> {
        let reply = self.parser.parse_value(&mut self.stream);
        reply
            .map_err(|error| if error.is_timeout() { silence() } else { io::Error::other(error.to_string()) })
    }
}

impl Write for Node {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsent.len() + bytes.len() > PIECE_BYTES {
            self.flush()?;
        }
        if bytes.len() >= PIECE_BYTES {
            self.stream.send(bytes)?;
        } else {
            self.unsent.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        let sent = self.stream.send(&self.unsent);
        self.unsent.clear();
        sent
    }
}
