//! One round of control: read every region, move frames, judge the load.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::account::{Account, Demand};
use super::load::Load;
use super::market;
use crate::base::tuning::control::{AMPLE_FLOOR_BYTES, FLOORS_PER_BUDGET, STEPS_PER_BUDGET};

/// The controller's decision for one region.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Share {
    /// Frames that the region may keep when frames are short.
    pub allowance: usize,
    /// Whether the allowance binds even when frames are free.
    pub hard: bool,
    /// Frames that the region is estimated to be using, resident or not.
    pub working_set: usize,
    /// Pages missed a second, in the last interval.
    pub fault_rate: f64,
    /// Load control wants the region's faults to wait until then.
    pub paused_until: Option<Duration>,
}

/// The outcome of a tick.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// One for each demand, in the same order. The allowances sum to at most the budget, unless the
    /// minimums do not.
    pub shares: Vec<Share>,
    /// Frames that the regions need between them.
    pub demand: usize,
    /// Whether that has been above the budget for a while, with pages faulting back in.
    pub thrashing: bool,
    /// When to tick next. `None` if not until a page is missed or a region or setting changes.
    pub next_tick: Option<Duration>,
}

/// Divides a budget among regions.
#[derive(Debug)]
pub struct Controller {
    page_size: usize,
    accounts: Vec<Account>,
    load: Load,
    turn: Option<Duration>,
    asleep: bool,
}

impl Controller {
    /// A controller for frames of `page_size` bytes.
    pub fn new(page_size: usize) -> Self {
        Self { page_size, accounts: Vec::new(), load: Load::default(), turn: None, asleep: true }
    }

    /// Turns load control on, with turns of this length, or off.
    pub fn set_load_control(&mut self, turn: Option<Duration>) {
        self.turn = turn;
    }

    /// Decides for every region. One not seen before gets its share at once, and one left out is
    /// forgotten. Ticking early is harmless. Each region's settings must be valid.
    pub fn tick(&mut self, now: Duration, budget: usize, demands: Vec<Demand>) -> Plan {
        self.update_accounts(now, budget, demands);
        let accounts = &mut self.accounts[..];
        let unreserved = budget.saturating_sub(accounts.iter().map(|account| account.floor).sum());
        for account in accounts.iter_mut() {
            account.observe(now, account.floor + unreserved);
        }
        let relieved = market::trade(accounts, budget);
        self.load.judge(accounts, budget, relieved);
        self.load.take_turns(accounts, budget, now, self.turn);

        self.asleep = self.load.is_settled() && accounts.iter().all(Account::is_settled);
        let deadlines =
            accounts.iter().flat_map(|account| [Some(account.interval_end()), account.paused_until]);
        Plan {
            shares: accounts.iter().map(share).collect(),
            demand: super::load::total_need(accounts),
            thrashing: self.load.thrashing,
            next_tick: deadlines.flatten().min().filter(|_| !self.asleep),
        }
    }

    /// Lines the accounts up with `demands`, and brings each allowance within its bounds.
    fn update_accounts(&mut self, now: Duration, budget: usize, demands: Vec<Demand>) {
        if demands.is_empty() {
            self.load = Load::default();
        }
        // Accounts are large and may be thousands, so they are put in order where they are.
        let places: FxHashMap<_, _> = demands.iter().enumerate().map(|(at, new)| (new.id, at)).collect();
        self.accounts.retain(|old| places.contains_key(&old.demand.id));
        let mut is_new = vec![true; demands.len()];
        self.accounts.iter().for_each(|old| is_new[places[&old.demand.id]] = false);
        for (new, _) in demands.iter().zip(&is_new).filter(|&(_, &is_new)| is_new) {
            // A new region asks for everything, and `fit` cuts it down to a fair share.
            let mut account = Account::with_allowance(budget);
            account.demand.id = new.id;
            self.accounts.push(account);
        }
        self.accounts.sort_unstable_by_key(|account| places[&account.demand.id]);

        let unreserved = budget.saturating_sub(demands.iter().map(|new| new.min.min(new.length)).sum());
        let each = unreserved / demands.len().max(1);
        let floor = (each / FLOORS_PER_BUDGET).min(AMPLE_FLOOR_BYTES / self.page_size).max(1).min(each);
        for ((account, demand), is_new) in self.accounts.iter_mut().zip(demands).zip(is_new) {
            if is_new || self.asleep {
                account.restart_interval(now);
            }
            account.ceiling = demand.max.min(budget).max(demand.min).min(demand.length);
            account.floor = demand.min.max(floor).min(account.ceiling);
            account.allowance = account.allowance.clamp(account.floor, account.ceiling);
            account.step = match demand.pff.step {
                Some(bytes) => bytes.div_ceil(self.page_size),
                None => budget.div_ceil(STEPS_PER_BUDGET),
            };
            account.demand = demand;
        }
        market::fit(&mut self.accounts, budget);
    }
}

fn share(account: &Account) -> Share {
    Share {
        allowance: account.allowance,
        hard: account.demand.pff.shrink_regardless,
        working_set: account.working_set,
        fault_rate: account.fault_rate,
        paused_until: account.paused_until,
    }
}
