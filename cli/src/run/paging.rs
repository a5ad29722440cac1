//! The store that a job's pagers are to have.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use pagetide::internals::{Choice, Place};
use pagetide::{Mechanism, Mechanisms, Pager};

use super::args::Args;
use super::password;
use super::relay::Relay;
use crate::store::spell;

pub struct Paging {
    /// It has no password.
    store: String,
    compresses: bool,
    pub swap_dir: Option<PathBuf>,
    pub mechanisms: Mechanisms,
    _relay: Option<Relay>,
}

impl Paging {
    /// Fails unless a pager like those that the processes will have can be built. No thread may have been
    /// started yet.
    pub fn try_out(args: &Args, budget: usize) -> Result<Self> {
        let choice = Choice::new(args.store.store.as_deref(), args.store.compresses())?;
        let compresses = choice.compresses.unwrap_or(args.budget.is_none());
        let (store, relay) = match &choice.place {
            Place::Disk => ("disk".to_owned(), None),
            Place::Nowhere => ("none".to_owned(), None),
            Place::Redis(url) => {
                // SAFETY: the trial below starts this process's first threads.
                let password = unsafe { password::withdraw(url) };
                let relay = Relay::start(url, &password)?;
                (relay.store.clone(), Some(relay))
            }
            Place::Relay(address) => (format!("relay://{address}"), None),
        };
        let builder = Pager::builder()
            .budget(budget)
            .disable(Mechanism::InThreadFaults)
            .store(&store)
            .compress(compresses);
        let trial = args.swap_dir.iter().fold(builder, |builder, dir| builder.swap_dir(dir)).build()?;
        let swap_dir =
            (choice.place == Place::Disk).then(|| std::path::absolute(trial.swap_dir())).transpose()?;
        Ok(Self { store, compresses, swap_dir, mechanisms: trial.mechanisms(), _relay: relay })
    }

    /// What a pager needs in its environment, given the names for the store and for compression.
    pub fn variables(&self, store: &'static str, compress: &'static str) -> Vec<(&'static str, OsString)> {
        let swap_dir = self.swap_dir.iter().map(|dir| ("PAGETIDE_SWAP_DIR", dir.into()));
        swap_dir
            .chain([(store, self.store.clone().into()), (compress, spell(self.compresses).into())])
            .collect()
    }
}
