//! Tenants: the list that cohorts are given, the totals of their reports, and dedicated ports.

mod list;
pub(crate) mod ports;
mod totals;

pub use list::{Passwords, Reading, tenant_list};
pub(crate) use totals::{Totals, allowances};
