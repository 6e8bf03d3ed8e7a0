//! The coordinators' part: rings, leases, migrations and keepers, by the rules of `docs/failover.md`.
//! [`crate::faults`] runs the real coordinators; this only has to be as safe as they are.

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use parking_lot::Mutex;
use tidecache_api::{
    internal::{
        Addressee, ExportRequest, RenewRequest, SyncRingRequest, cohort_server::Cohort as _,
    },
    lease,
    ring::{Keeper, Member, Ring},
    slot::SlotRange,
};
use tokio::{task::JoinHandle, time::sleep};
use tonic::Request;

use super::{
    World,
    cohorts::{CLUSTER_ID, Cohort, PODS},
    setting::BUCKET,
};

const TICK: Duration = Duration::from_millis(250);
/// A member is fenced once it has been silent for this long.
const SILENCE: Duration = Duration::from_secs(1);

/// What others see of the coordinators, and ask of them.
pub struct Pool {
    /// Which pods are to give up their ranges and buckets.
    pub draining: Mutex<[bool; PODS]>,
    ring: Mutex<Ring>,
}

struct Leader {
    world: Arc<World>,
    pool: Arc<Pool>,
    ring: Ring,
    /// When every member was last heard.
    whole_at: Duration,
    fenced_at: Duration,
    /// The task gives the ring that is to follow.
    migration: Option<JoinHandle<Ring>>,
}

impl Pool {
    pub fn start(world: &Arc<World>) -> Arc<Self> {
        let ring = Ring::empty(CLUSTER_ID);
        let pool = Arc::new(Self { draining: Mutex::default(), ring: ring.clone().into() });
        let mut leader = Leader {
            world: world.clone(),
            pool: pool.clone(),
            ring,
            whole_at: Duration::ZERO,
            fenced_at: Duration::ZERO,
            migration: None,
        };
        tokio::spawn(async move {
            loop {
                leader.tick().await;
                sleep(TICK).await;
            }
        });
        pool
    }

    /// Returns once every pod is a member, and has had time to hear so.
    pub async fn until_whole(&self, world: &World) {
        let is_member =
            |cohort: &Arc<Cohort>| self.ring.lock().has_member(cohort.member.incarnation);
        while world.running().into_iter().filter(is_member).count() < PODS {
            sleep(TICK).await;
        }
        sleep(2 * TICK).await;
    }
}

impl Leader {
    async fn tick(&mut self) {
        let mut heard = self.world.running();
        heard.retain(|cohort| cohort.host.reaches_peers());
        let next = self.without_silent(&heard).or_else(|| self.with_keeper(&heard));
        if let Some(next) = next.or_else(|| self.after_migration(&heard)) {
            // A new ring ends the migration, though its source may not know that yet.
            self.migration = None;
            self.world.count(|counts| counts.rings += 1);
            self.world.note(|| describe(&next));
            self.pool.ring.lock().clone_from(&next);
            self.ring = next;
        }
        for cohort in &heard {
            if !self.world.strikes(100) {
                self.send_ring_and_lease(cohort).await;
            }
        }
    }

    async fn send_ring_and_lease(&self, cohort: &Cohort) {
        let control = cohort.edge.control();
        let incarnation = cohort.member.incarnation;
        let renew = async |grant| {
            let request = RenewRequest { cluster_id: CLUSTER_ID.to_owned(), grant };
            control.renew(Request::new(request)).await.ok().map(tonic::Response::into_inner)
        };
        let stamp = renew(None).await;
        if stamp.is_none_or(|stamp| stamp.epoch != self.ring.epoch()) {
            let request = SyncRingRequest { incarnation, ring: self.ring.encode() };
            let _ = control.sync_ring(Request::new(request)).await;
        }
        if !self.ring.is_fenced(incarnation) {
            renew(stamp).await;
        }
    }

    /// Fences the members that have fallen silent, and removes them once their leases have run out.
    fn without_silent(&mut self, heard: &[Arc<Cohort>]) -> Option<Ring> {
        let now = self.world.now();
        let is_heard = |id: &u64| heard.iter().any(|cohort| cohort.member.incarnation == *id);
        let members = self.ring.members().iter().map(|member| member.incarnation);
        let silent = Vec::from_iter(members.filter(|id| !is_heard(id)));
        if silent.is_empty() {
            self.whole_at = now;
        }
        if silent != self.ring.fenced() {
            self.fenced_at = now;
            let is_due = silent.is_empty() || now > self.whole_at + SILENCE;
            return is_due.then(|| self.ring.fencing(silent));
        }
        let heir = heard.iter().max_by_key(|cohort| self.is_member(cohort))?;
        let has_lapsed = !silent.is_empty() && now > self.fenced_at + lease::TERM;
        has_lapsed.then(|| self.ring.without_fenced(&heir.member))
    }

    /// A keeper stays until its disk says that it has resigned. The ring that drops it names the next.
    fn with_keeper(&self, heard: &[Arc<Cohort>]) -> Option<Ring> {
        let disks = || heard.iter().filter_map(|cohort| Some((cohort, cohort.edge.disk()?)));
        let mut next = None;
        if let Some(keeper) = self.ring.keeper(BUCKET) {
            let (cohort, disk) = disks().find(|(_, disk)| disk.id == keeper.disk)?;
            let has_resigned = disk.resigned.get(BUCKET) >= Some(&keeper.term);
            let is_leaving = self.is_draining(&cohort.member);
            next = (!has_resigned).then(|| Keeper { is_leaving, ..keeper.clone() });
        }
        let successor = || {
            let (cohort, disk) = disks().find(|(cohort, _)| !self.is_draining(&cohort.member))?;
            Some(Keeper {
                bucket: BUCKET.to_owned(),
                cohort: cohort.member.name.clone(),
                disk: disk.id,
                term: self.ring.epoch() + 1,
                address: cohort.member.control(),
                is_leaving: false,
            })
        };
        let keepers = vec![next.or_else(successor)?];
        (keepers != self.ring.keepers()).then(|| self.ring.with_keepers(keepers))
    }

    /// Starts a migration if one is due, and gives the next ring once it has ended.
    fn after_migration(&mut self, heard: &[Arc<Cohort>]) -> Option<Ring> {
        if let Some(migration) = &mut self.migration {
            return migration.now_or_never()?.ok();
        }
        let mut staying = heard.iter().filter(|cohort| !self.is_draining(&cohort.member));
        if self.ring.members().is_empty() {
            return Some(self.ring.reassigned(&[SlotRange::ALL], &staying.next()?.member));
        }
        let target = staying.min_by_key(|cohort| self.is_member(cohort))?;
        let members = heard.iter().filter(|cohort| self.is_member(cohort));
        let source = members.max_by_key(|cohort| {
            let ranges = self.ring.ranges_of(cohort.member.incarnation);
            (
                self.is_draining(&cohort.member),
                ranges.map(|range| range.slots().len()).sum::<usize>(),
            )
        })?;
        let mut ranges = Vec::from_iter(self.ring.ranges_of(source.member.incarnation));
        if !self.is_draining(&source.member) {
            let widest = ranges.into_iter().max_by_key(|range| range.slots().len());
            let SlotRange { first, last } = widest.filter(|_| !self.is_member(target))?;
            ranges = vec![SlotRange { first, last: first.midpoint(last) }];
        }
        let request = ExportRequest {
            source: Some(Addressee {
                cluster_id: CLUSTER_ID.to_owned(),
                incarnation: source.member.incarnation,
                epoch: self.ring.epoch(),
            }),
            ranges: ranges.iter().map(|&range| range.into()).collect(),
            target_address: target.member.control().to_string(),
            target_incarnation: target.member.incarnation,
            ..ExportRequest::default()
        };
        let moved = self.ring.reassigned(&ranges, &target.member);
        let abandoned = self.ring.renewed();
        let source = source.clone();
        self.migration = Some(tokio::spawn(async move {
            let exported = source.edge.control().export(Request::new(request)).await;
            if exported.is_ok() && source.host.reaches_peers() { moved } else { abandoned }
        }));
        None
    }

    fn is_member(&self, cohort: &Cohort) -> bool {
        self.ring.has_member(cohort.member.incarnation)
    }

    fn is_draining(&self, member: &Member) -> bool {
        self.pool.draining.lock()[crate::pod_at(member.control())]
    }
}

fn describe(ring: &Ring) -> String {
    let members = ring.members().iter().map(|member| {
        format!(
            "{}{}",
            member.name,
            if ring.is_fenced(member.incarnation) { " (fenced)" } else { "" }
        )
    });
    let keepers = ring.keepers().iter().map(|keeper| format!("keeper {}", keeper.cohort));
    format!("ring {}: {}", ring.epoch(), Vec::from_iter(members.chain(keepers)).join(", "))
}
