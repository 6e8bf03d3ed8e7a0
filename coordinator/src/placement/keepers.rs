//! Which disk keeps each bucket's dirty data.
//!
//! A keeper stays until it has resigned, which it does only once the origin has everything. No
//! silence ends its term, however long: another keeper would serve older data.

use tidecache_api::{
    ring::Keeper,
    v1::{CohortState, DiskStatus},
};

use crate::view::{Cohort, Health, View};

/// A reporting cohort, and its disk.
type Disk<'a> = (&'a Cohort, &'a DiskStatus);

/// The ring's next keepers and what to say of them, if they differ from today's.
pub fn next_keepers(view: &View, cohorts: &[Cohort]) -> Option<(Vec<Keeper>, Vec<String>)> {
    let reporting = cohorts.iter().filter(|cohort| cohort.health == Health::Reporting);
    let disks: Vec<_> =
        reporting.filter_map(|cohort| Some((cohort, cohort.status.disk()?))).collect();
    let mut keepers = Vec::new();
    let mut news = Vec::new();
    for keeper in view.ring.keepers() {
        match review(view, &disks, keeper) {
            Ok(keeper) => keepers.push(keeper),
            Err(why) => news.push(why),
        }
    }
    // A disk can have dirty data and no term if the ring was lost.
    let stranded = disks.iter().flat_map(|&(cohort, disk)| {
        let dirty = cohort.status.buckets().filter(|bucket| bucket.dirty_objects > 0);
        dirty.map(move |bucket| (&bucket.name, Some((cohort, disk))))
    });
    let wanted = view.spec.kept_buckets.iter().map(|bucket| (bucket, None));
    for (bucket, owner) in stranded.chain(wanted) {
        if keepers.iter().any(|keeper| keeper.bucket == *bucket) {
            continue;
        }
        let load =
            |(_, disk): &Disk| keepers.iter().filter(|keeper| keeper.disk == disk.id).count();
        let best = owner.or_else(|| candidates(&disks, bucket).min_by_key(load));
        if let Some(keeper) = best.and_then(|best| appoint(view, best, bucket)) {
            news.push(format!("{} keeps {bucket}", keeper.cohort));
            keepers.push(keeper);
        }
    }
    (keepers != view.ring.keepers()).then_some((keepers, news))
}

/// The keeper as it goes on, or why its term has ended.
fn review(view: &View, disks: &[Disk], keeper: &Keeper) -> Result<Keeper, String> {
    let Keeper { bucket, cohort: name, term, .. } = keeper;
    match disks.iter().find(|(_, disk)| disk.id == keeper.disk) {
        Some((_, disk)) if disk.resigned.get(bucket) >= Some(term) => {
            Err(format!("{name} has flushed and given up {bucket}"))
        }
        Some((cohort, _)) => {
            let is_relieved = cohort.status.state() == CohortState::Draining
                && candidates(disks, bucket).next().is_some();
            let is_claimed = disks.iter().any(|(other, disk)| {
                disk.id != keeper.disk
                    && other.status.bucket(bucket).is_some_and(|bucket| bucket.dirty_objects > 0)
            });
            Ok(Keeper {
                address: cohort.member.as_ref().map_or(keeper.address, |member| member.control()),
                cohort: cohort.status.name.clone(),
                is_leaving: is_relieved || is_claimed || !view.spec.kept_buckets.contains(bucket),
                ..keeper.clone()
            })
        }
        None if disks.iter().any(|(cohort, _)| cohort.status.name == *name) => Err(format!(
            "{name} has a new disk, so what was dirty of {bucket} on the old one is lost"
        )),
        None => Ok(keeper.clone()),
    }
}

fn candidates<'a>(disks: &[Disk<'a>], bucket: &str) -> impl Iterator<Item = Disk<'a>> {
    disks.iter().copied().filter(move |(cohort, disk)| {
        cohort.status.state() == CohortState::Serving
            && disk.keepable.iter().any(|keepable| keepable == bucket)
    })
}

/// The keeper's term is later than the ring's epoch, and than the last that the disk resigned from.
fn appoint(view: &View, (cohort, disk): Disk, bucket: &str) -> Option<Keeper> {
    let member = cohort.member.as_ref()?;
    Some(Keeper {
        bucket: bucket.to_owned(),
        cohort: member.name.clone(),
        disk: disk.id.clone(),
        term: view.ring.epoch().max(disk.resigned.get(bucket).copied().unwrap_or(0)) + 1,
        address: member.control(),
        is_leaving: false,
    })
}

#[cfg(test)]
mod tests {
    use tidecache_api::{
        ring::{Member, Ports, Ring},
        v1::{CohortStatus, EdgeStatus, Pool},
    };
    use tidecache_crds::{CacheClusterSpec, PoolSpec};

    use super::*;

    fn cohort(name: &str, id: &str, state: CohortState, resigned: u64) -> Cohort {
        let disk = DiskStatus {
            id: id.into(),
            keepable: vec!["b".into()],
            resigned: [("b".into(), resigned)].into(),
            ..Default::default()
        };
        let edge = Some(EdgeStatus { disk: Some(disk), ..Default::default() });
        Cohort {
            status: CohortStatus {
                name: name.into(),
                state: state.into(),
                edge,
                ..Default::default()
            },
            member: Some(Member {
                name: name.into(),
                incarnation: 1,
                host: [127, 0, 0, 1].into(),
                ports: Ports::default(),
            }),
            health: Health::Reporting,
            ..Cohort::default()
        }
    }

    #[test]
    fn a_keeper_is_replaced_only_once_it_has_resigned_or_its_disk_is_gone() {
        use CohortState::{Draining, Serving};
        let spec =
            PoolSpec { kept_buckets: vec!["b".into()], ..CacheClusterSpec::default().key_pool() };
        let mut view = View::new(Pool::Edge, Ring::empty("id"), spec);
        let other = cohort("y", "2", Serving, 0);
        let rounds = [
            (vec![cohort("x", "1", Serving, 4)], ("1", 5, false)),
            (vec![other.clone()], ("1", 5, false)),
            (vec![cohort("x", "1", Draining, 4)], ("1", 5, false)),
            (vec![cohort("x", "1", Draining, 4), other.clone()], ("1", 5, true)),
            (vec![cohort("x", "1", Draining, 5), other], ("2", 3, false)),
            (vec![cohort("y", "3", Serving, 0)], ("3", 4, false)),
        ];
        for (cohorts, expected) in rounds {
            if let Some((keepers, _)) = next_keepers(&view, &cohorts) {
                view.ring = view.ring.with_keepers(keepers).into();
            }
            let [keeper] = view.ring.keepers() else { panic!() };
            assert_eq!((&*keeper.disk, keeper.term, keeper.is_leaving), expected);
        }
    }
}
