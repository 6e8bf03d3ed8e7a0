//! How many cohorts there should be. `docs/scaling.md` states the rules.
//!
//! Nothing here does I/O or reads a clock, so the operator and `tidecache dev` run the same code.

mod policy;
mod pressure;
mod threshold;

pub use policy::{Action, Launched, Policy, Reason};
pub use pressure::Pressure;
pub use threshold::{Load, threshold};
