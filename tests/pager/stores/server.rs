//! A real Valkey or Redis server, for one test.

use std::fmt;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use redis::FromRedisValue;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

pub const PASSWORD: &str = "hunter-two";

pub struct Server {
    pub child: Child,
    pub port: ReservedPort,
    _directory: TempDir,
}

/// Where a program such as `server` or `cli` is installed.
pub fn program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let places = std::env::split_paths(&path);
    places
        .flat_map(|dir| ["valkey", "redis"].map(|it| dir.join(format!("{it}-{name}"))))
        .find(|it| it.is_file())
}

/// A loopback port that the kernel gives to no other socket while this lives, but on which a server can listen.
///
/// A port that is merely found free can go to another test before the server has bound it. So a socket stays bound
/// to this one, which makes `connect` and a `bind` to port 0 pass it over. That socket does not listen, and both it
/// and the server's have `SO_REUSEADDR`, so the server may still ask for the port by its number.
pub struct ReservedPort(Socket);

impl ReservedPort {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        Self(socket)
    }
}

impl fmt::Display for ReservedPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.0.local_addr().unwrap().as_socket().unwrap();
        address.port().fmt(formatter)
    }
}

impl Server {
    /// `None` if none is installed. It ends with the calling thread.
    pub fn start(options: &[&str]) -> Option<Self> {
        let mut command = Command::new(program("server")?);
        let directory = TempDir::new().unwrap();
        let log = directory.path().join("log");
        let port = ReservedPort::new();
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args(["--save", "", "--requirepass", PASSWORD])
            .args(options)
            .current_dir(&directory)
            .stdout(File::create(&log).unwrap())
            .stderr(Stdio::null());
        // SAFETY: the hook makes one system call.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?)) };
        let mut server = Self { child: command.spawn().unwrap(), port, _directory: directory };
        while server.child.try_wait().unwrap().is_none() {
            if fs::read_to_string(&log).unwrap().contains("Ready to accept") {
                return Some(server);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        panic!("the server does not start: {}", fs::read_to_string(&log).unwrap());
    }

    pub fn url(&self, options: &str) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}?{options}", self.port)
    }

    pub fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }

    pub fn connect(&self) -> redis::Connection {
        redis::Client::open(self.url("")).unwrap().get_connection().unwrap()
    }

    pub fn keys(&self) -> Vec<String> {
        self.ask(&["KEYS", "*"])
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
