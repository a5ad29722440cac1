//! Where connections to the relay wait until they have shown the job's token.
//!
//! Any user can connect, and the job's own processes may have become any user. So those who wait cost no
//! thread, and when they are too many, the user who has the most loses one. There is no deadline, since a
//! process of the job can be suspended at any point.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::base::tuning::remote::LOBBY_PLACES;
use crate::store::remote::wire::is_same;

pub struct Lobby {
    listener: UnixListener,
    token: String,
    /// The oldest is first.
    guests: Vec<Guest>,
}

struct Guest {
    stream: UnixStream,
    user: u32,
    shown: Vec<u8>,
}

impl Guest {
    /// Takes what has come of a token of `len` bytes. Returns whether no more is to come.
    fn listen(&mut self, len: usize) -> bool {
        let missing = (len - self.shown.len()) as u64;
        let result = (&self.stream).take(missing).read_to_end(&mut self.shown);
        !result.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

fn user_of(stream: &UnixStream) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the pointer and length are those of `peer`.
    Errno::result(unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    })?;
    Ok(peer.uid)
}

impl Lobby {
    pub fn new(listener: UnixListener, token: &str) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { listener, token: token.into(), guests: Vec::new() })
    }

    /// Waits for the next connection that has shown the token.
    pub fn admit(&mut self) -> io::Result<UnixStream> {
        loop {
            let Some(index) = self.next_speaker()? else {
                self.accept()?;
                continue;
            };
            if self.guests[index].listen(self.token.len()) {
                let Guest { stream, shown, .. } = self.guests.remove(index);
                if is_same(&shown, &self.token) {
                    return stream.set_nonblocking(false).map(|()| stream);
                }
            }
        }
    }

    /// Waits for something to happen. `None` if no guest has anything to say.
    fn next_speaker(&self) -> io::Result<Option<usize>> {
        let sockets = self.guests.iter().map(|guest| guest.stream.as_fd()).chain([self.listener.as_fd()]);
        let mut watched: Vec<_> = sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
        match poll(&mut watched, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        Ok(watched[..self.guests.len()].iter().position(|socket| socket.any() != Some(false)))
    }

    fn accept(&mut self) -> io::Result<()> {
        let stream = match self.listener.accept() {
            Ok((stream, _)) => stream,
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            // Guests must not keep the last descriptors from the job.
            Err(_) if !self.guests.is_empty() => {
                self.make_room();
                return Ok(());
            }
            Err(cause) => return Err(cause),
        };
        stream.set_nonblocking(true)?;
        self.guests.push(Guest { user: user_of(&stream)?, stream, shown: Vec::new() });
        if self.guests.len() > LOBBY_PLACES {
            self.make_room();
        }
        Ok(())
    }

    fn make_room(&mut self) {
        let mut counts = BTreeMap::<u32, usize>::new();
        self.guests.iter().for_each(|guest| *counts.entry(guest.user).or_default() += 1);
        let most = counts.values().max();
        if let Some(index) = self.guests.iter().position(|guest| counts.get(&guest.user) == most) {
            self.guests.remove(index);
        }
    }
}
