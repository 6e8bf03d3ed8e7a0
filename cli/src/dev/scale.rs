//! Does with child processes what the scaling policy decides.

use std::time::Duration;

use tidecache_api::v1::{ClusterStatus, Pool};
use tidecache_crds::CacheClusterSpec;
use tidecache_scaling::{Action, Policy, spec_of};
use tokio::{sync::watch, time::Instant};

use super::children::Children;

const TICK: Duration = Duration::from_millis(250);

/// Runs until a child cannot be started. `tell` hears of each decision.
pub async fn run(
    children: &mut Children,
    mut specs: watch::Receiver<CacheClusterSpec>,
    mut statuses: watch::Receiver<ClusterStatus>,
    tell: impl Fn(String),
) -> anyhow::Result<()> {
    let mut policies = Pool::ALL.map(|pool| (pool, Policy::default()));
    let started = Instant::now();
    loop {
        let spec = specs.borrow_and_update().clone();
        let status = statuses.borrow_and_update().clone();
        let mut actions = Vec::new();
        let launched = Pool::ALL.map(|pool| children.launched(pool, &spec));
        let mut absent = Vec::from_iter(status.keepers.iter().map(|keeper| &keeper.cohort));
        absent.retain(|name| launched.iter().flatten().all(|cohort| cohort.name != **name));
        for name in &absent {
            if !spec.paused && !children.is_running(name) {
                children.launch(Pool::Edge, &spec, name)?;
                tell(format!("launched {name}: its disk may have dirty data"));
            }
        }
        for ((pool, policy), launched) in policies.iter_mut().zip(launched) {
            // The policy would replace a keeper that is about to be back.
            if spec.paused || *pool == Pool::Edge && !absent.is_empty() {
                continue;
            }
            let status = status.pool(*pool);
            let decided =
                policy.decide(&spec_of(*pool, &spec), &launched, Some(&status), started.elapsed());
            actions.extend(decided.into_iter().map(|action| (*pool, action)));
        }
        for (pool, action) in actions {
            match action {
                Action::Launch(why) => {
                    let name = children.free_name(pool, &spec);
                    children.launch(pool, &spec, &name)?;
                    tell(format!("launched {name}: {why}"));
                }
                Action::Drain(name, why) => {
                    children.drain(&name);
                    tell(format!("draining {name}: {why}"));
                }
                Action::Remove(name) => {
                    children.remove(&name);
                    tell(format!("removed {name}"));
                }
            }
        }
        tokio::select! {
            Ok(()) = specs.changed() => {}
            Ok(()) = statuses.changed() => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }
}
