//! The lease under which a cohort serves. `docs/failover.md` says why it is safe.
//!
//! A cohort hands out *stamps*, readings of its own clock. A coordinator that has since made sure
//! that the cohort is not fenced gives one back, and the lease runs from that reading. No two
//! clocks are ever compared, and a grant that is late or repeated extends nothing.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crate::internal::{RenewRequest, RenewResponse};

/// How long a lease runs from its stamp.
pub const TERM: Duration = Duration::from_secs(2);

/// This process's steady clock.
#[inline]
pub fn uptime() -> Duration {
    static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
    STARTED.elapsed()
}

/// A cohort's end of it. It starts out lapsed.
#[derive(Default)]
pub struct Lease {
    until_us: AtomicU64,
}

impl Lease {
    #[inline]
    pub fn covers(&self, uptime: Duration) -> bool {
        (uptime.as_micros() as u64) < self.until_us.load(Relaxed)
    }

    /// Takes the grant, if it is for this process. `epoch` must have been read after `uptime`.
    pub fn renew(
        &self,
        request: &RenewRequest,
        incarnation: u64,
        uptime: Duration,
        epoch: u64,
    ) -> RenewResponse {
        let stamp_us = uptime.as_micros() as u64;
        if let Some(grant) = request.grant.filter(|grant| grant.incarnation == incarnation) {
            self.until_us
                .fetch_max(grant.stamp_us.min(stamp_us) + TERM.as_micros() as u64, Relaxed);
        }
        RenewResponse { incarnation, epoch, stamp_us }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_runs_from_its_stamp_however_late_the_grant_comes() {
        let lease = Lease::default();
        let at = Duration::from_millis;
        let stamp = lease.renew(&RenewRequest::default(), 7, at(1000), 1);
        let grant = RenewRequest { grant: Some(stamp), ..RenewRequest::default() };
        lease.renew(&grant, 8, at(1100), 1);
        assert!(!lease.covers(at(1100)));
        lease.renew(&grant, 7, at(2900), 1);
        assert_eq!([2999, 3000].map(|ms| lease.covers(at(ms))), [true, false]);
    }
}
