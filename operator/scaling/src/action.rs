//! What the policy decides, and why.

use std::{fmt, time::Duration};

use crate::worth::Step;

/// Something to do, in the order given.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Launch(Reason),
    Drain(String, Reason),
    /// The cohort owns nothing, or its pool is no longer wanted.
    Remove(String),
}

/// Why a cohort is launched or drained.
#[derive(Debug, Clone, PartialEq)]
pub enum Reason {
    BelowMin,
    Replacement,
    AboveMax,
    Threshold {
        cohort: String,
        threshold_bytes: u64,
    },
    Rate {
        cohort: String,
        requests_per_second: f64,
    },
    Forecast {
        cohorts: usize,
        within: Duration,
    },
    Outdated {
        cohort: String,
    },
    LoadFell,
    /// There are fewer spares than the spec asks for.
    Spare,
    /// A launch for the reason inside, which the hit curve allows.
    Pays(Box<Reason>, Step),
    /// A launch for the reason inside, which tenants' shares call for whatever the curve says.
    Shares(Box<Reason>),
    DoesNotPay(Step),
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::BelowMin => write!(out, "there are fewer cohorts than min or copies"),
            Self::Replacement => write!(out, "a cohort has been lost or is being stopped"),
            Self::AboveMax => write!(out, "there are more cohorts than max"),
            Self::Threshold { cohort, threshold_bytes } => {
                let mib = *threshold_bytes as f64 / f64::from(1 << 20);
                write!(out, "{cohort} is past its threshold of {mib:.1} MiB")
            }
            Self::Rate { cohort, requests_per_second } => {
                write!(
                    out,
                    "{cohort} takes {requests_per_second:.0} requests a second, past targetRatePerCohort"
                )
            }
            Self::Forecast { cohorts, within } => {
                write!(out, "the load will need {cohorts} cohorts within {within:.0?}")
            }
            Self::Outdated { cohort } => write!(out, "{cohort} has outdated settings"),
            Self::LoadFell => write!(out, "the load has fitted in fewer cohorts for scaleInAfter"),
            Self::Spare => write!(out, "there are fewer spare cohorts than spare"),
            Self::Pays(reason, step) => write!(out, "{reason}, and more memory pays: {step}"),
            Self::Shares(reason) => write!(out, "{reason}, and tenants' shares need the room"),
            Self::DoesNotPay(step) => write!(out, "its memory does not pay: {step}"),
        }
    }
}
