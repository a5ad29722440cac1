//! How a process is connected to its job.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::enrolment::Enrolment;
use super::neighbours::Neighbours;
use crate::control_block::{ControlBlock, Directions, Slot};
use crate::credit::Credit;

/// One address space's place in its job.
#[derive(Clone, Copy)]
pub struct Membership {
    /// The job's, or else one that the process shares only with its forks.
    pub control_block: &'static ControlBlock,
    /// Where the job's control block is.
    pub(super) directions: &'static Directions,
    /// Why that is out of reach, as when the supervisor has ended.
    estrangement: Option<&'static io::Error>,
    pub(super) neighbours: Neighbours,
    pub(super) credit: Credit,
}

impl Membership {
    /// For a program that has just started.
    pub fn join(
        control_block: &'static ControlBlock,
        directions: &'static Directions,
        estrangement: Option<&'static io::Error>,
    ) -> io::Result<Self> {
        let reachable = Some(directions).filter(|_| estrangement.is_none());
        let neighbours = Neighbours::new(control_block, reachable);
        // That of the program which this one has replaced may have had no lock.
        let own_id = Some(std::process::id());
        control_block.bank.close_dead_accounts(|_, account| {
            !account.has_lock.load(SeqCst) && neighbours.id_of(account) == own_id
        });
        let credit = Enrolment::new(control_block, reachable, &neighbours, None)?.keep(&neighbours);
        Ok(Self { control_block, directions, estrangement, neighbours, credit })
    }

    fn reachable(&self) -> Option<&'static Directions> {
        Some(self.directions).filter(|_| self.estrangement.is_none())
    }

    /// Whether its account is where the job's other processes and the supervisor see it.
    fn is_in_jobs_bank(&self) -> bool {
        std::ptr::eq(self.credit.bank(), &self.control_block.bank)
    }

    /// Whether it has one limit with all of the job's processes.
    pub(super) fn shares_limit(&self) -> bool {
        self.is_in_jobs_bank() && self.estrangement.is_none()
    }

    /// Opens the account of a child that is about to be forked.
    pub(super) fn enrol_child(&self) -> io::Result<Enrolment> {
        let family =
            (self.is_in_jobs_bank() && self.control_block.is_divided()).then(|| self.credit.family());
        Enrolment::new(self.control_block, self.reachable(), &self.neighbours, family)
    }

    /// For that child, given the id that its parent has for itself.
    pub(super) fn of_child(self, enrolment: Enrolment, parent: u32) -> Self {
        // To a child in a new PID namespace, its parent has no id.
        let is_near = std::os::unix::process::parent_id() == parent;
        let neighbours =
            if is_near { self.neighbours } else { Neighbours::new(self.control_block, self.reachable()) };
        Self { neighbours, credit: enrolment.keep(&neighbours), ..self }
    }

    /// A slot, and the file that keeps it.
    pub(super) fn take_slot(&self) -> io::Result<(&'static Slot, File)> {
        if let Some(cause) = self.estrangement {
            return Err(io::Error::other(cause.to_string()));
        }
        if !self.is_in_jobs_bank() {
            return Err(io::Error::other("it has no room for another process"));
        }
        let file = self.directions.open()?;
        Ok((self.control_block.take_slot(&file, self.credit.number())?, file))
    }
}
