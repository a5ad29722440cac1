//! The processes of a simulated job, their bank, and the supervisor's part in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::credit::{Account, Bank, Credit, Peers, RESERVE, Relief};
use crate::sim::kernel::{PAGE, SimKernel};
use crate::sys::sched::{fail, slow};

/// How much memory a job has.
#[derive(Clone, Copy)]
pub enum Limit {
    /// Plenty, until it is tightened. Then a supervisor gives it this much for each process.
    ForEach(usize),
    /// It has `room`, and no supervisor. Its pages are counted at every write, and must not exceed `enforced`.
    Fixed { room: usize, enforced: usize },
}

/// What the others see of a process.
#[derive(Default)]
pub struct Vitals {
    pub has_exited: AtomicBool,
    pub is_nudged: AtomicBool,
}

struct Member {
    vitals: Arc<Vitals>,
    /// `None` while its pages are not to be counted.
    kernel: Option<SimKernel>,
}

pub struct SimTree {
    pub bank: &'static Bank,
    limit: Limit,
    is_tight: AtomicBool,
    /// By the number of its account.
    members: Mutex<BTreeMap<usize, Member>>,
    pub forks: AtomicUsize,
}

impl SimTree {
    /// For a job whose first process has room for `pages`.
    pub fn new(limit: Limit, pages: usize) -> Arc<Self> {
        // SAFETY: all zeros is a new one.
        let bank = &*Box::leak(unsafe { Box::<Bank>::new_zeroed().assume_init() });
        let room = if let Limit::Fixed { room, .. } = limit { room } else { 2 * pages * PAGE };
        bank.set_room(room, 0);
        Arc::new(Self { bank, limit, is_tight: false.into(), members: Mutex::default(), forks: 0.into() })
    }

    fn members(&self) -> MutexGuard<'_, BTreeMap<usize, Member>> {
        self.members.try_lock().expect("it is not held across a switch")
    }

    /// Opens an account.
    pub fn enrol(&self, family: Option<usize>) -> (Credit, Arc<Vitals>) {
        let number = self.bank.open_account(family, |_| Some(true), |_| ()).expect("there are few processes");
        let vitals = Arc::new(Vitals::default());
        self.members().insert(number, Member { vitals: vitals.clone(), kernel: None });
        (Credit::new(self.bank, number), vitals)
    }

    /// Counts the process's pages from now on.
    pub fn watch(&self, credit: Credit, kernel: &SimKernel) {
        self.members().get_mut(&credit.number()).expect("it is enrolled").kernel = Some(kernel.clone());
    }

    pub fn tighten(&self) {
        self.is_tight.store(true, Relaxed);
        self.supervise();
    }

    /// One look of the supervisor's, if there is one.
    pub fn supervise(&self) {
        let (Limit::ForEach(bytes), true) = (self.limit, self.is_tight.load(Relaxed)) else { return };
        self.close_dead_accounts();
        self.bank.set_room(self.bank.accounts().count() * bytes + RESERVE, self.bank.unmeasured());
        if self.bank.balance(None).free() < 0 {
            Relief::new(self.bank, None, self).ask_anyone(0);
        }
    }

    /// Fails the run if the job has more pages than it may. One that forks share counts once.
    pub fn check_limit(&self) {
        let Limit::Fixed { enforced, .. } = self.limit else { return };
        let mut own = 0;
        let mut shared = BTreeSet::new();
        for kernel in self.members().values().filter_map(|member| member.kernel.as_ref()) {
            for page in kernel.tables().program_pages() {
                match page.forked_as {
                    Some(identity) => _ = shared.insert(identity),
                    None => own += 1,
                }
            }
        }
        if (own + shared.len()) * PAGE > enforced {
            fail(format_args!("beyond the limit, with {own} pages and {} that are shared", shared.len()));
        }
    }
}

impl Peers for SimTree {
    fn close_dead_accounts(&self) -> bool {
        slow("looking for the dead");
        self.bank.close_dead_accounts(|number, _| self.members()[&number].vitals.has_exited.load(Relaxed))
    }

    fn nudge(&self, account: &Account) -> bool {
        let is_its = |&number: &usize| std::ptr::eq(self.bank.account(number), account);
        let vitals =
            self.members().iter().find(|(number, _)| is_its(number)).map(|(_, it)| it.vitals.clone());
        account.knock(|| vitals.expect("it is enrolled").is_nudged.store(true, Relaxed));
        true
    }

    fn is_stopped(&self, _: &Account) -> bool {
        false
    }
}
