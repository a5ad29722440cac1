//! The bytes to and from one server.
//!
//! The `redis` crate's own connections cannot check a certificate against another name than they dial.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::settings::{Address, Settings};

trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

pub struct Stream(Box<dyn Duplex>);

fn dial((host, port): &Address, timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("its name has no address"));
    for address in (host.as_str(), *port).to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let socket = result?;
    // A request's last bytes would otherwise wait for the server to acknowledge its first.
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}

pub fn silence() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

/// The kinds of the system's errors must not be taken for ours, which say whether waiting can help.
pub fn convert(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => silence(),
        _ => io::Error::other(error.to_string()),
    }
}

/// A call with a timeout is never restarted, and even closing an io_uring interrupts it.
fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

impl Stream {
    pub fn connect(settings: &Settings, address: &Address, timeout: Duration) -> io::Result<Self> {
        let dial = || dial(address, timeout);
        Ok(Self(match &settings.tls {
            None => Box::new(dial().map_err(convert)?),
            Some(tls) => Box::new(tls.connect(&address.0, &settings.seed.0, dial).map_err(convert)?),
        }))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).and_then(|()| uninterrupted(|| self.0.flush())).map_err(convert)
    }
}

impl Read for Stream {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        uninterrupted(|| self.0.read(bytes))
    }
}
