//! Opens the store that has been chosen, and the compressed tier if that has been too.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::error::{Error, ErrorKind, Result};
use crate::store::choice::{Choice, Place};
use crate::store::nowhere::Nowhere;
use crate::store::remote::Remote;
use crate::store::remote::link::Link;
use crate::store::swap::{Access, Swap};
use crate::store::{Injector, Store};
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::process::random_key;
use crate::tier::Tier;

/// Reaches the servers at a URL. The libraries that `pagetide run` preloads never name the one that there
/// is, so they do not link it, whatever features the command has.
pub type Dial = fn(&str) -> io::Result<Box<dyn Link>>;

#[cfg(feature = "redis")]
pub const DIAL: Option<Dial> = Some(crate::store::redis::direct::connect);
#[cfg(not(feature = "redis"))]
pub const DIAL: Option<Dial> = None;

pub struct Opener<'a> {
    pub swap_dir: Option<&'a Path>,
    pub block_size: usize,
    pub access: Access,
    pub injector: Option<Injector>,
    pub dial: Option<Dial>,
}

pub struct Opened {
    pub store: Arc<dyn Store>,
    /// In front of `store`.
    pub tier: Option<Tier>,
    /// Empty without a swap file.
    pub swap_dir: PathBuf,
    /// Whether the swap file has direct I/O, if there is one.
    pub is_direct: Option<bool>,
}

/// An error from reaching the servers. Those that waiting would not mend have their remedy already.
pub fn cannot_reach(cause: io::Error) -> Error {
    let kind = match cause.kind() {
        io::ErrorKind::InvalidInput | io::ErrorKind::PermissionDenied => ErrorKind::InvalidInput,
        io::ErrorKind::Unsupported => ErrorKind::Unsupported,
        io::ErrorKind::ResourceBusy => {
            return Error::io(
                "cannot use the store",
                &cause,
                "see to the server, or raise the option `wait`",
            );
        }
        _ => {
            let remedy = "check that it runs there, that the URL has rediss:// just if it speaks TLS, and that `ca` \
                          names the issuer of its certificate";
            return Error::io("cannot use the store", &cause, remedy);
        }
    };
    Error::new(kind, format!("cannot use the store: {cause}"))
}

impl Opener<'_> {
    pub fn open(self, choice: &Choice) -> Result<Opened> {
        let block_size = self.block_size;
        let io_uring = self.access.io_uring;
        let mut swap_dir = PathBuf::new();
        let mut is_direct = None;
        let remote =
            |link| Ok(Arc::new(Remote::new(link, random_key().map_err(cannot_reach)?, block_size, io_uring)));
        let store: Arc<dyn Store> = match (&choice.place, self.dial) {
            (Place::Disk, _) => {
                let swap = Swap::create(self.swap_dir, block_size, self.access, self.injector.clone())?;
                swap_dir = swap.dir().to_owned();
                is_direct = Some(swap.is_direct());
                Arc::new(swap)
            }
            (Place::Nowhere, _) => Arc::new(Nowhere { io_uring }),
            (Place::Redis(url), Some(dial)) => dial(url).map_err(cannot_reach).and_then(remote)?,
            (Place::Relay(address), _) => {
                let failed = |cause| {
                    Error::io(
                        "cannot use the store",
                        &cause,
                        "keep `pagetide run` running, in the job's network namespace",
                    )
                };
                remote(Box::new(crate::store::remote::relay::Relay::connect(address).map_err(failed)?))?
            }
            _ => {
                let message =
                    "this build of pagetide has no client for that store; build it with the feature `redis`";
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
        };
        let tier = if choice.compresses == Some(true) {
            let can_spill = choice.place != Place::Nowhere;
            Some(Tier::start(store.clone(), can_spill, block_size).map_err(cannot_start_tier)?)
        } else {
            None
        };
        Ok(Opened { store, tier, swap_dir, is_direct })
    }
}

fn cannot_start_tier(cause: io::Error) -> Error {
    Error::io("cannot start the compressed tier", &cause, limit_behind(Attempt::Thread, &cause))
}
