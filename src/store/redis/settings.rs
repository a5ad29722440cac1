//! What a store's URL says. No message here repeats any of it, as a slip can put a password anywhere.

use std::io;
use std::time::Duration;

use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};

use super::tls::Tls;
use crate::base::tuning::remote::{EXPIRY, WAIT};
use crate::store::choice::{PASSWORD, variable};

/// A host and a port.
pub type Address = (String, u16);

pub struct Settings {
    pub seed: Address,
    pub login: RedisConnectionInfo,
    pub tls: Option<Tls>,
    /// How many replicas must have a value before it counts as written.
    pub replicas: u32,
    pub wait: Duration,
    pub expiry: Duration,
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

fn number(name: &str, text: &str, least: u32) -> io::Result<u32> {
    let number = text.parse().ok().filter(|&number| number >= least);
    number.ok_or_else(|| {
        invalid(format!("the option `{name}` makes no sense; give a whole number from {least} on"))
    })
}

fn file(name: &str, path: &str) -> io::Result<Option<Vec<u8>>> {
    let unreadable = |cause| {
        invalid(format!("the option `{name}` names no file that can be read ({cause}); give a PEM file"))
    };
    std::fs::read(path).map(Some).map_err(unreadable)
}

impl Settings {
    pub fn parse(url: &str) -> io::Result<Self> {
        let malformed = || {
            invalid(format!(
                "its URL is malformed; give redis[s]://[USER@]HOST[:PORT][/DB][?OPTION=VALUE&...], and any password in \
                 {PASSWORD}"
            ))
        };
        let url = redis::parse_redis_url(url).filter(|url| url.fragment().is_none()).ok_or_else(malformed)?;
        let (mut replicas, mut wait, mut expiry, mut root_cert, mut cert, mut key) =
            (0, WAIT, EXPIRY, None, None, None);
        for (name, value) in url.query_pairs() {
            match &*name {
                "replicas" => replicas = number(&name, &value, 0)?,
                "wait" => wait = Duration::from_secs(number(&name, &value, 0)?.into()),
                "expire" => expiry = Duration::from_secs(number(&name, &value, 1)?.into()),
                "ca" => root_cert = file(&name, &value)?,
                "cert" => cert = file(&name, &value)?,
                "key" => key = file(&name, &value)?,
                _ => {
                    return Err(invalid(
                        "its URL has an unknown option; choose from replicas, wait, expire, ca, cert and key",
                    ));
                }
            }
        }
        if cert.is_some() != key.is_some() {
            return Err(invalid("a client certificate takes both `cert` and `key`; give the other too"));
        }
        let identity = cert.as_deref().zip(key.as_deref());
        let info = url.into_connection_info().map_err(|_| malformed())?;
        let (seed, tls) = match info.addr().clone() {
            ConnectionAddr::TcpTls { host, port, .. } => {
                ((host, port), Some(Tls::new(root_cert.as_deref(), identity)?))
            }
            ConnectionAddr::Tcp(host, port) if identity.is_none() && root_cert.is_none() => {
                ((host, port), None)
            }
            _ => return Err(invalid("certificates are for TLS; begin the URL with rediss://")),
        };
        let mut login = info.redis_settings().clone();
        if let Some(password) = variable(PASSWORD).filter(|_| login.password().is_none()) {
            login = login.set_password(password);
        }
        Ok(Self { seed, login, tls, replicas, wait, expiry })
    }

    /// `text`, which a server or the client has written, without the password.
    pub fn censor(&self, text: String) -> String {
        let password = self.login.password().filter(|password| !password.is_empty());
        password.map_or_else(|| text.clone(), |password| text.replace(password, "***"))
    }
}
