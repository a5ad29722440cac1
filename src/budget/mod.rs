//! How much RAM a pager and each of its regions may have, and the pager's own memory.
//!
//! Every byte is charged to the [`Budget`] before it is used, whether it ends up mapped in a region or in a
//! frame. Moving pages between the two moves the charge with them.

mod address_space;
mod commitments;
mod frames;
mod grant;
mod ledger;
mod quota;

pub use commitments::Commitments;
pub use frames::{Debt, Frame, Frames};
pub use grant::{Fixed, Grant};
pub use ledger::{Budget, Urgency, Watermarks};
pub use quota::{Quota, Residency};
