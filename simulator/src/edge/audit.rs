//! What must hold once the faults have ended: every key reads back, and no garbage is left.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tidecache_api::v1::{FlushRequest, RepairRequest, objects_server::Objects};
use tidecache_bucket::Manifest;
use tidecache_machine::Simulation;
use tokio::time::sleep;
use tonic::Request;

use super::{
    World,
    cohorts::{Disks, PODS},
    pool::Pool,
    setting::BUCKET,
};

/// One pass aborts an abandoned upload, and its parts go in a chore or in the next.
const MAX_PASSES: usize = 3;
const CHORES_TIME: Duration = Duration::from_secs(7);
const A_DAY: Duration = Duration::from_secs(24 * 3600);

pub async fn run(
    world: &Arc<World>,
    machine: &Simulation,
    disks: &Disks,
    pool: &Pool,
) -> Result<(), String> {
    pool.until_whole(world).await;
    let flush = Request::new(FlushRequest { bucket: BUCKET.to_owned() });
    let flushed = world.running()[0].edge.objects().flush(flush).await;
    flushed.map_err(|status| format!("the bucket cannot be flushed: {}", status.message()))?;

    for pod in 0..PODS {
        world.crash_cohort(pod);
        world.start_cohort(pod, disks)?;
    }
    if world.setting.code.is_some() && world.chance(250) {
        world.note(|| "origin 0 is replaced by an empty one".to_owned());
        world.origins[0].0.lock().objects.clear();
    }
    pool.until_whole(world).await;
    read_all(world).await?;

    if world.setting.code.is_some() {
        remove_garbage(world, machine).await?;
        read_all(world).await?;
    }
    Ok(())
}

async fn read_all(world: &World) -> Result<(), String> {
    let listed = world.list().await.map_err(|reason| format!("no listing: {reason}"))?;
    for (key, value) in listed {
        let read = world.get(&key).await;
        let read = read.map_err(|reason| format!("{key} cannot be read: {reason}"))?;
        if read != value {
            return Err(format!("{key} is listed as {value:?}, and read as {read:?}"));
        }
    }
    Ok(())
}

async fn remove_garbage(world: &World, machine: &Simulation) -> Result<(), String> {
    let mut left = None;
    for _ in 0..MAX_PASSES {
        machine.set_date(tidecache_machine::now() + A_DAY);
        let request = Request::new(RepairRequest { bucket: BUCKET.to_owned(), quick: true });
        let repaired = world.running()[0].edge.objects().repair(request).await;
        world.note(|| format!("a repair pass: {:?}", repaired.map(tonic::Response::into_inner)));
        sleep(CHORES_TIME).await;
        left = garbage(world);
        if left.is_none() {
            break;
        }
    }
    left.map_or(Ok(()), |left| Err(format!("after {MAX_PASSES} repair passes, {left}")))
}

/// What is amiss unless the origins have the same manifests, one for each object, and no chunks but
/// of their pieces.
fn garbage(world: &World) -> Option<String> {
    let root = format!("tidecache-v1/{BUCKET}/");
    let mut first_manifests = None;
    for (position, origin) in world.origins.iter().enumerate() {
        let state = origin.0.lock();
        let under = |folder: &str| {
            let prefix = format!("{root}{folder}");
            state.objects.iter().filter(move |(name, _)| name.starts_with(&prefix))
        };
        let has = |name: &str| Some(format!("origin {position} still has {name}"));
        let mut keys = BTreeSet::new();
        let mut pieces = Vec::new();
        for (name, (_, bytes)) in under("m/") {
            match Manifest::decode(bytes) {
                Ok(manifest) if !manifest.deleted && keys.insert(manifest.key.clone()) => {
                    pieces.extend(manifest.pieces.iter().map(|piece| piece.id.to_string()));
                }
                _ => return has(name),
            }
        }
        let strays = under("c/").filter(|(name, _)| !pieces.iter().any(|id| name.contains(id)));
        if let Some((name, _)) = under("u/").chain(strays).next() {
            return has(name);
        }
        let manifests = Vec::from_iter(under("m/").map(|(name, _)| name.clone()));
        if *first_manifests.get_or_insert_with(|| manifests.clone()) != manifests {
            return Some(format!("origins 0 and {position} have different manifests"));
        }
    }
    None
}
