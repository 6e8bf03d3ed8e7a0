//! How many keys are in use, and how often they are read, as time goes by.

use std::f64::consts::TAU;

const MINUTE: f64 = 60.0;
const HOUR: f64 = 3600.0;
/// The paper's runs of about 500 steps took 50 to 70 minutes.
pub const PAPER_STEP_SECONDS: f64 = 7.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    /// The workload of Chiu, Shetty and Agrawal: 64K keys, at this many queries a step.
    Paper(u32),
    /// Up to 20 cohorts' worth in an hour, and down in another.
    Ramp,
    /// The load goes from 3 cohorts' worth to 9 in half a minute, for ten minutes.
    Spike,
    /// Between 3 and 21 cohorts' worth, over 24 hours.
    Daily,
    /// Up to what needs this many cohorts, and then steady.
    Growth(usize),
}

#[derive(Debug, Clone, Copy)]
pub struct Demand {
    pub keys: f64,
    /// Requests a second.
    pub rate: f64,
}

impl Demand {
    pub fn times(self, share: f64) -> Self {
        Self { keys: self.keys * share, rate: self.rate * share }
    }

    /// The entries some time later, of which the share `kept` has not expired, and the hits.
    pub fn after(self, entries: f64, kept: f64, seconds: f64) -> (f64, f64) {
        let entries = entries * kept;
        let requests = self.rate * seconds;
        let misses =
            (self.keys - entries).max(0.0) * (1.0 - (-requests / self.keys.max(1e-9)).exp());
        (entries + misses, requests - misses)
    }
}

impl Workload {
    pub const COMPARED: [Self; 5] =
        [Self::Paper(50), Self::Paper(255), Self::Ramp, Self::Spike, Self::Daily];

    pub fn name(self) -> String {
        match self {
            Self::Paper(queries) => format!("paper-{queries}"),
            other => format!("{other:?}").to_lowercase(),
        }
    }

    pub fn capacity_entries(self) -> f64 {
        if let Self::Paper(_) = self { 5000.0 } else { 100_000.0 }
    }

    pub fn seconds(self) -> u64 {
        (match self {
            Self::Paper(_) => 500.0 * PAPER_STEP_SECONDS,
            Self::Ramp => 2.0 * HOUR,
            Self::Spike => HOUR,
            Self::Daily => 24.0 * HOUR,
            Self::Growth(_) => 4.5 * HOUR,
        }) as u64
    }

    pub fn demand(self, second: u64) -> Demand {
        let time = second as f64;
        let rise = |from: f64, lasts: f64| ((time - from) / lasts).clamp(0.0, 1.0);
        let cohorts_worth = match self {
            Self::Paper(queries) => {
                return Demand { keys: 65_536.0, rate: f64::from(queries) / PAPER_STEP_SECONDS };
            }
            Self::Ramp => 20.0 * (rise(0.0, HOUR) - rise(HOUR, HOUR)),
            Self::Spike => {
                3.0 * rise(0.0, 20.0 * MINUTE)
                    + 6.0 * (rise(30.0 * MINUTE, 30.0) - rise(40.0 * MINUTE, 30.0))
            }
            Self::Daily => rise(0.0, HOUR) * (12.0 - 9.0 * (TAU * time / (24.0 * HOUR)).cos()),
            Self::Growth(cohorts) => 0.88 * cohorts as f64 * rise(0.0, 4.0 * HOUR).powi(2),
        };
        // Each key is read about once a minute.
        let keys = (cohorts_worth * self.capacity_entries()).max(1.0);
        Demand { keys, rate: keys / MINUTE }
    }

    /// The share of the entries that stays in use over the seconds up to this one. The rest expire.
    pub fn kept(self, second: u64, seconds: u64) -> f64 {
        (self.demand(second).keys / self.demand(second.saturating_sub(seconds)).keys).min(1.0)
    }
}
