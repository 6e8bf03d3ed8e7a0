//! The faults that last: crashes, partitions, drains, outages and clocks that jump. Those that
//! strike single calls are in `origins` and `network`.

use std::{sync::Arc, time::Duration};

use futures::future::try_join4;
use tidecache_machine::Simulation;
use tokio::time::sleep;

use super::{
    CHAOS_TIME, World,
    cohorts::{Disks, PODS, Reach},
    pool::Pool,
};

/// Makes every piece so far old enough for a repair pass to take.
const LONG_JUMP: Duration = Duration::from_secs(11 * 60);

/// Returns once the last fault has been mended.
pub async fn run(
    world: &Arc<World>,
    machine: &Simulation,
    disks: &Disks,
    pool: &Pool,
) -> Result<(), String> {
    let cohorts = || repeat(world, || strike_cohort(world, disks, pool));
    let origins = repeat(world, || strike_origins(world));
    try_join4(cohorts(), cohorts(), origins, repeat(world, || strike_clock(world, machine)))
        .await?;
    Ok(())
}

async fn repeat<F>(world: &World, strike: impl Fn() -> F) -> Result<(), String>
where
    F: Future<Output = Result<(), String>>,
{
    loop {
        last(world, 1000..10_000).await;
        if world.is_calm() {
            return Ok(());
        }
        strike().await?;
    }
}

/// Waits for some time, but not past the end of the faults.
async fn last(world: &World, ms: std::ops::Range<u64>) {
    sleep(world.span(ms).min(CHAOS_TIME.saturating_sub(world.now()))).await;
}

async fn strike_cohort(world: &Arc<World>, disks: &Disks, pool: &Pool) -> Result<(), String> {
    let pod = world.below(PODS);
    let is_sound = |cohort: &Arc<super::Cohort>| cohort.host.is(Reach::All);
    let Some(cohort) = world.cohort(pod).filter(is_sound) else { return Ok(()) };
    let host = &cohort.host;
    match world.below(3) {
        0 => {
            world.count(|counts| counts.crashes += 1);
            world.crash_cohort(pod);
            last(world, 100..6000).await;
            world.start_cohort(pod, disks)?;
        }
        1 => {
            world.note(|| format!("{} is drained", host.name));
            pool.draining.lock()[pod] = true;
            last(world, 1000..12_000).await;
            world.note(|| format!("{} may join again", host.name));
            pool.draining.lock()[pod] = false;
        }
        _ => {
            world.note(|| format!("{} is cut off", host.name));
            *host.reach.lock() = Reach::CutOff;
            last(world, 500..15_000).await;
            world.note(|| format!("{} is back", host.name));
            *host.reach.lock() = Reach::All;
        }
    }
    Ok(())
}

async fn strike_origins(world: &World) -> Result<(), String> {
    let count = world.origins.len();
    let first = world.below(count);
    let is_outage = world.chance(500);
    // Writes can fail for uploads' records, for objects' manifests, or for everything.
    let read_only = ["/u/", "/m/", ""][world.below(3)];
    let most = if is_outage && world.chance(900) { world.setting.late_origins } else { count };
    let struck = Vec::from_iter((0..=world.below(most)).map(|n| (first + n) % count));
    world.note(|| match is_outage {
        true => format!("origins {struck:?} are down"),
        false => format!("origins {struck:?} refuse writes to {read_only:?}"),
    });
    for &position in &struck {
        let mut state = world.origins[position].0.lock();
        state.is_down = is_outage;
        state.read_only = Some(read_only);
    }
    last(world, 500..10_000).await;
    world.note(|| format!("origins {struck:?} are back"));
    for origin in &world.origins {
        let mut state = origin.0.lock();
        state.is_down = false;
        state.read_only = None;
    }
    Ok(())
}

async fn strike_clock(world: &World, machine: &Simulation) -> Result<(), String> {
    let now = tidecache_machine::now();
    if world.chance(750) {
        world.note(|| format!("the clock jumps {LONG_JUMP:?} ahead"));
        machine.set_date(now + LONG_JUMP);
    } else {
        let step = world.span(1..60_000);
        world.note(|| format!("the clock jumps {step:?} back"));
        machine.set_date(now - step);
    }
    Ok(())
}
