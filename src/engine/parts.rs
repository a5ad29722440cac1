//! What all of a pager's areas share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::client::Client;
use super::regulation::Regulation;
use super::requests::{AreaId, Inbox, RangeRequest, ReadAhead};
use super::storage::Storage;
use super::token::Token;
use super::write_errors::WriteErrors;
use crate::base::mechanism::Mechanisms;
use crate::base::stats::{Counters, Waited};
use crate::budget::{Budget, Frames};
use crate::prefetch::Odometer;
use crate::store::Doorbell;
use crate::table;
use crate::vm::{Hearing, Vm};

pub type Claim = table::Claim<crate::budget::Frame>;

/// The paths borrow this. Each part guards its own state, and knows an area only by its id.
pub struct Parts {
    pub mechanisms: Mechanisms,
    /// The smallest page, and what the store deals in.
    pub block_size: usize,
    pub vm: Arc<dyn Vm>,
    pub hearing: Arc<dyn Hearing>,
    pub client: Arc<dyn Client>,
    pub storage: Arc<Storage>,
    pub budget: Arc<Budget>,
    pub frames: Frames,
    pub token: Token,
    pub write_errors: WriteErrors,
    pub regulation: Regulation,
    pub streams: Odometer,
    pub counters: Counters,
    pub waited: Waited,
    pub loads_in_flight: AtomicUsize,
    pub read_ahead: Inbox<ReadAhead>,
    pub range_jobs: Inbox<RangeRequest>,
    /// The areas whose standing the evictor has to look up again.
    pub changed: Inbox<AreaId>,
    pub evictor: Arc<Doorbell>,
}
