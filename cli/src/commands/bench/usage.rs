//! What processes have used, as Linux reports it.

use std::fs;

use anyhow::Context;

/// User and system time of all their threads.
pub fn cpu_seconds(pids: &[u32]) -> anyhow::Result<f64> {
    let ticks = |pid: &u32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))
            .with_context(|| format!("cannot read the CPU time of process {pid}"))?;
        // The fields after the name start with the third; the times are the 14th and 15th.
        let fields = stat.rsplit_once(") ").unwrap_or_default().1.split(' ');
        Ok(fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?)
    };
    Ok(pids.iter().map(ticks).sum::<anyhow::Result<f64>>()?
        / rustix::param::clock_ticks_per_second() as f64)
}

/// This process's resident memory.
pub fn resident_bytes() -> anyhow::Result<f64> {
    let pages =
        fs::read_to_string("/proc/self/statm").context("cannot read this process's memory use")?;
    Ok(pages.split(' ').nth(1).unwrap_or_default().parse::<f64>()?
        * rustix::param::page_size() as f64)
}
