//! Which store a pager is to have, as programs and people write it.

use std::env;

use crate::base::error::{Error, ErrorKind, Result};

/// The variable that names the store.
pub const STORE: &str = "PAGETIDE_STORE";
/// The variable with the password for the store's servers.
pub const PASSWORD: &str = "PAGETIDE_STORE_PASSWORD";
/// The variable that turns compression `on` or `off`.
pub const COMPRESS: &str = "PAGETIDE_COMPRESS";

/// Where pages go when they leave the pager's RAM.
#[derive(Clone, PartialEq, Eq)]
pub enum Place {
    /// A swap file.
    Disk,
    /// They cannot leave it.
    Nowhere,
    /// The URL may hold a password, so it must never be shown.
    Redis(String),
    /// Where `pagetide run` relays to a server.
    Relay(String),
}

/// A store, and whether a compressed tier is in front of it.
#[derive(Clone)]
pub struct Choice {
    /// The store.
    pub place: Place,
    /// `None` if nobody has said.
    pub compresses: Option<bool>,
}

fn invalid<T>(message: &str) -> Result<T> {
    Err(Error::new(ErrorKind::InvalidInput, message))
}

pub fn variable(name: &str) -> Option<String> {
    env::var_os(name).filter(|value| !value.is_empty()).map(|value| value.to_string_lossy().into_owned())
}

impl Choice {
    /// The program's own choices go before the environment's.
    pub fn new(store: Option<&str>, compresses: Option<bool>) -> Result<Self> {
        let store = store.map(str::to_owned).or_else(|| variable(STORE));
        let place = match store.as_deref().map(|store| (store, store.split_once("://"))) {
            None | Some(("disk", _)) => Place::Disk,
            Some(("none", _)) => Place::Nowhere,
            Some((url, Some(("redis" | "rediss" | "valkey" | "valkeys", _)))) => Place::Redis(url.into()),
            Some((_, Some(("relay", address)))) => Place::Relay(address.into()),
            _ => {
                return invalid(
                    "there is no such store; give `disk`, `none`, `redis://HOST:PORT` or `rediss://HOST:PORT`",
                );
            }
        };
        let compresses = match (compresses, variable(COMPRESS).as_deref()) {
            (Some(_), _) | (_, None) => compresses,
            (_, Some("on")) => Some(true),
            (_, Some("off")) => Some(false),
            _ => return invalid("PAGETIDE_COMPRESS makes no sense; give `on` or `off`"),
        };
        match (&place, compresses) {
            (Place::Nowhere, Some(false)) => invalid(
                "the store `none` has no place for pages without compression; turn that on, or choose another store",
            ),
            (Place::Nowhere, _) => Ok(Self { place, compresses: Some(true) }),
            _ => Ok(Self { place, compresses }),
        }
    }
}
