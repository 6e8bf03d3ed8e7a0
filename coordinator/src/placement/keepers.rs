//! Which disk keeps each bucket's dirty data.
//!
//! A keeper stays until it has resigned, which it does only once the origin has everything. No
//! silence ends its term, however long: another keeper would serve older data.

use tidecache_api::{
    ring::Keeper,
    v1::{CohortState, DiskStatus},
};

use crate::view::{Cohort, Health, View};

/// The ring's next keepers and what to say of them, if they differ from today's.
pub fn next_keepers(view: &View, cohorts: &[Cohort]) -> Option<(Vec<Keeper>, Vec<String>)> {
    let reporting = cohorts.iter().filter(|cohort| cohort.health == Health::Reporting);
    let disks: Vec<_> =
        reporting.filter_map(|cohort| Some((cohort, cohort.status.disk()?))).collect();
    let candidates = |bucket: String| {
        disks.iter().filter(move |(cohort, disk)| {
            cohort.status.state() == CohortState::Serving && disk.keepable.contains(&bucket)
        })
    };
    let (mut keepers, mut news) = (Vec::new(), Vec::new());
    for keeper in view.ring.keepers() {
        let Keeper { bucket, cohort: name, term, .. } = keeper;
        let is_wanted = view.spec.kept_buckets.contains(bucket);
        match disks.iter().find(|(_, disk)| disk.id == keeper.disk) {
            Some((_, disk)) if disk.resigned.get(bucket) >= Some(term) => {
                news.push(format!("{name} has flushed and given up {bucket}"))
            }
            Some((cohort, _)) => {
                let is_relieved = cohort.status.state() == CohortState::Draining
                    && candidates(bucket.clone()).next().is_some();
                let is_claimed = disks.iter().any(|(other, disk)| {
                    disk.id != keeper.disk
                        && other
                            .status
                            .bucket(bucket)
                            .is_some_and(|bucket| bucket.dirty_objects > 0)
                });
                let address =
                    cohort.member.as_ref().map_or(keeper.address, |member| member.control());
                keepers.push(Keeper {
                    address,
                    cohort: cohort.status.name.clone(),
                    is_leaving: is_relieved || is_claimed || !is_wanted,
                    ..keeper.clone()
                });
            }
            None if disks.iter().any(|(cohort, _)| cohort.status.name == *name) => {
                news.push(format!(
                    "{name} has a new disk, so what was dirty of {bucket} on the old one is lost"
                ));
            }
            None => keepers.push(keeper.clone()),
        }
    }
    // A disk can have dirty data and no term if the ring was lost.
    let stranded = disks.iter().flat_map(|found| {
        found
            .0
            .status
            .buckets()
            .filter(|bucket| bucket.dirty_objects > 0)
            .map(move |bucket| (&bucket.name, Some(found)))
    });
    for (bucket, owner) in
        stranded.chain(view.spec.kept_buckets.iter().map(|bucket| (bucket, None)))
    {
        let load =
            |disk: &DiskStatus| keepers.iter().filter(|keeper| keeper.disk == disk.id).count();
        let best = owner.or_else(|| candidates(bucket.clone()).min_by_key(|(_, disk)| load(disk)));
        if let Some((Cohort { member: Some(member), .. }, disk)) =
            best.filter(|_| keepers.iter().all(|k| k.bucket != *bucket))
        {
            let term = view.ring.epoch().max(disk.resigned.get(bucket).copied().unwrap_or(0)) + 1;
            let (bucket, cohort, disk) = (bucket.clone(), member.name.clone(), disk.id.clone());
            news.push(format!("{cohort} keeps {bucket}"));
            keepers.push(Keeper {
                bucket,
                cohort,
                disk,
                term,
                address: member.control(),
                is_leaving: false,
            });
        }
    }
    (keepers != view.ring.keepers()).then_some((keepers, news))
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
        let (mut view, other) =
            (View::new(Pool::Edge, Ring::empty("id"), spec), cohort("y", "2", Serving, 0));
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
