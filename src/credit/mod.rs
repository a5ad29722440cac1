//! How the processes of a job keep to one limit. docs/credit.md gives the overview.
//!
//! Each address space has an [`Account`] of all that it could have in RAM without asking again. It adds to that only
//! if the sum of the accounts then stays within the [`Bank`]'s room. No process and no supervisor has to run for this
//! to hold. They run only to give credit back.

mod account;
mod bank;
mod ceiling;
mod holder;
mod relief;
#[cfg(test)]
mod tests;

pub use self::account::{Account, Role, Summons};
pub use self::bank::{ACCOUNTS, Balance, Bank, RESERVE};
pub use self::holder::{Credit, Endowment, Hold, Need, Priority};
pub use self::relief::{Peers, Relief};
