//! What a plan is made from. The names and units are those of the published optimizer.

use serde::{Deserialize, Serialize};

/// The search takes twice as long for each one more.
pub const MAX_SITES: usize = 12;
/// The limit of a price, a time or an amount. No product of a few of them overflows.
const MAX_NUMBER: f64 = 1e18;
const SUM_TOLERANCE: f64 = 1e-3;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Input {
    pub datacenters: Vec<Datacenter>,
    /// A row is a client, and a column a server.
    pub rtt_ms: Vec<Vec<f64>>,
    /// USD a GiB. A row is the sender.
    pub network_price: Vec<Vec<f64>>,
    pub workload: Workload,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Datacenter {
    #[serde(default)]
    pub name: String,
    /// USD a GiB-month.
    pub storage_price: f64,
    /// USD an hour.
    pub vm_price: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Workload {
    /// How many sites may fail.
    pub availability_target: usize,
    /// Each site's share of the requests.
    pub client_dist: Vec<f64>,
    /// The size is in bytes.
    pub object_size: f64,
    /// The size is in GiB.
    pub metadata_size: f64,
    pub num_objects: f64,
    /// Requests a second.
    pub arrival_rate: f64,
    pub read_ratio: f64,
    pub write_ratio: f64,
    /// The goals are in ms. A plan must be strictly under both.
    #[serde(rename = "SLO_read")]
    pub read_goal_ms: f64,
    #[serde(rename = "SLO_write")]
    pub write_goal_ms: f64,
    /// The seconds that costs are for.
    pub duration: f64,
    /// Sites that may have clients, and no server.
    #[serde(default)]
    pub excluded_dcs: Vec<usize>,
}

/// What is wrong with one field.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {reason}")]
pub struct Invalid {
    pub field: String,
    pub reason: String,
}

pub(crate) fn require(
    holds: bool,
    field: impl ToString,
    reason: impl ToString,
) -> Result<(), Invalid> {
    holds
        .then_some(())
        .ok_or_else(|| Invalid { field: field.to_string(), reason: reason.to_string() })
}

fn amount(field: impl ToString, value: f64) -> Result<(), Invalid> {
    require(
        (0.0..=MAX_NUMBER).contains(&value),
        field,
        format_args!("must be from 0 to {MAX_NUMBER:e}, not {value:?}"),
    )
}

impl Input {
    /// Every other call needs an input that has passed this.
    pub fn check(&self) -> Result<(), Invalid> {
        let count = self.datacenters.len();
        let workload = &self.workload;
        require(
            (1..=MAX_SITES).contains(&count),
            "datacenters",
            format_args!("must have from 1 to {MAX_SITES} entries, not {count}"),
        )?;
        let one_each = |field: &str, length: usize| {
            require(
                length == count,
                field,
                format_args!("must have {count} entries, one for each datacenter, not {length}"),
            )
        };
        let row = |field: &str, values: &[f64]| {
            one_each(field, values.len())?;
            values
                .iter()
                .enumerate()
                .try_for_each(|(n, &value)| amount(format_args!("{field}[{n}]"), value))
        };
        for (n, site) in self.datacenters.iter().enumerate() {
            let is_new = site.name.is_empty()
                || self.datacenters[..n].iter().all(|other| other.name != site.name);
            require(is_new, format_args!("datacenters[{n}].name"), "is that of an earlier one")?;
            amount(format_args!("datacenters[{n}].storage_price"), site.storage_price)?;
            amount(format_args!("datacenters[{n}].vm_price"), site.vm_price)?;
        }
        for (field, matrix) in [("rtt_ms", &self.rtt_ms), ("network_price", &self.network_price)] {
            one_each(field, matrix.len())?;
            matrix
                .iter()
                .enumerate()
                .try_for_each(|(n, values)| row(&format!("{field}[{n}]"), values))?;
        }
        row("workload.client_dist", &workload.client_dist)?;
        let amounts = [
            ("object_size", workload.object_size),
            ("metadata_size", workload.metadata_size),
            ("num_objects", workload.num_objects),
            ("arrival_rate", workload.arrival_rate),
            ("read_ratio", workload.read_ratio),
            ("write_ratio", workload.write_ratio),
            ("SLO_read", workload.read_goal_ms),
            ("SLO_write", workload.write_goal_ms),
            ("duration", workload.duration),
        ];
        amounts
            .iter()
            .try_for_each(|(field, value)| amount(format_args!("workload.{field}"), *value))?;
        for (field, sum) in [
            ("client_dist", workload.client_dist.iter().sum()),
            ("read_ratio and write_ratio", workload.read_ratio + workload.write_ratio),
        ] {
            require(
                f64::abs(sum - 1.0) <= SUM_TOLERANCE,
                format_args!("workload.{field}"),
                format_args!("must add up to 1, not {sum}"),
            )?;
        }
        require(
            workload.excluded_dcs.iter().all(|&site| site < count),
            "workload.excluded_dcs",
            format_args!("must have only numbers below {count}"),
        )?;
        let failures = workload.availability_target;
        let usable = self.usable().count();
        let needed = failures.saturating_mul(2).saturating_add(1);
        require(
            needed <= usable,
            "workload.availability_target",
            format_args!("{failures} needs {needed} datacenters, and {usable} can be used"),
        )
    }

    /// The sites that may have a server.
    pub(crate) fn usable(&self) -> impl Iterator<Item = usize> {
        (0..self.datacenters.len()).filter(|site| !self.workload.excluded_dcs.contains(site))
    }

    /// The sites that have clients.
    pub fn clients(&self) -> impl Iterator<Item = usize> {
        (0..self.datacenters.len()).filter(|&site| self.workload.client_dist[site] > 0.0)
    }
}
