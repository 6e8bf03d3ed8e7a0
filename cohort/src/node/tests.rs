//! Migration and replication between two nodes, one batch at a time.

mod pieces;
mod tenants;

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_api::{
    command::{Action, Command, Condition, Cursor, Put, Task, Walk},
    hop::Header,
    internal::{Addressee, ExportRequest, ReplicateRequest},
    record,
    reply::{Packer, Reply},
    ring::{Member, Ports},
    slot::{SlotRange, slot_of},
};
use tidecache_store::{Config, EvictionKind, IndexKind, Time};

use super::*;

const NOW: Time = Time(1_000_000);
const CLOCKS: Now = Now { unix: NOW, uptime: Duration::from_secs(1) };

struct Pair {
    source: Arc<Node>,
    target: Arc<Node>,
    ring: Ring,
}

fn member(incarnation: u64) -> Member {
    Member {
        name: incarnation.to_string(),
        incarnation,
        host: [127, 0, 0, 1].into(),
        ports: Ports::default(),
    }
}

impl Pair {
    fn new() -> Self {
        let config = Config {
            capacity_bytes: 64 << 20,
            index: IndexKind::ExtendibleHash,
            eviction: EvictionKind::S3Fifo,
            seed: 1,
        };
        let [source, target] =
            [1, 2].map(|incarnation| Arc::new(Node::new("id", incarnation, Store::new(config))));
        for node in [&source, &target] {
            let mut request = RenewRequest { cluster_id: "id".into(), grant: None };
            request.grant = node.renew(&request, CLOCKS.uptime).ok();
            node.renew(&request, CLOCKS.uptime).unwrap();
        }
        let mut pair = Self { source, target, ring: Ring::empty("id") };
        pair.install(pair.ring.reassigned(&[SlotRange::ALL], &member(1)));
        pair
    }

    fn install(&mut self, ring: Ring) {
        for node in [&self.source, &self.target] {
            assert!(node.install(ring.clone()));
            node.purge().for_each(drop);
        }
        self.ring = ring;
    }

    fn request(&self) -> ExportRequest {
        ExportRequest {
            source: Some(Addressee {
                cluster_id: "id".into(),
                incarnation: 1,
                epoch: self.ring.epoch(),
            }),
            ranges: vec![SlotRange::ALL.into()],
            target_incarnation: 2,
            ..ExportRequest::default()
        }
    }

    fn begin(&self) -> Export {
        Export::begin(self.source.clone(), &self.request()).unwrap()
    }

    /// Delivers one batch, and says whether there was one.
    fn step(&self, export: &mut Export) -> bool {
        let Progress::Batch(batch) = export.advance(NOW).unwrap() else { return false };
        self.target.import(&batch, NOW).unwrap();
        true
    }

    fn commit(&mut self) {
        self.install(self.ring.reassigned(&[SlotRange::ALL], &member(2)));
    }
}

fn run<T>(node: &Node, key: &str, action: Action, read: impl FnOnce(Reply) -> T) -> T {
    let mut commands = Vec::new();
    let mut replies = Vec::new();
    record::push(&mut commands, &Command { key: key.as_bytes(), action });
    let header = Header { reserve_ms: 1000, ..Header::default() };
    let ticket = &mut Ticket::default();
    node.run(header, &commands, &mut Packer::new(&mut replies), Some(ticket), CLOCKS).unwrap();
    read(record::next(&mut &replies[..]).unwrap())
}

fn put(node: &Node, key: &str, value: &[u8], condition: Condition) -> bool {
    let action = Action::Put(Put { value, condition, ..Put::default() });
    run(node, key, action, |reply| matches!(reply, Reply::Stored { .. }))
}

fn get(node: &Node, key: &str) -> Result<Option<Vec<u8>>, String> {
    run(node, key, Action::Get, |reply| match reply {
        Reply::Hit(item) => Ok(Some(item.value.to_vec())),
        Reply::Miss => Ok(None),
        other => Err(format!("{other:?}")),
    })
}

fn reserve(node: &Node, key: &str) -> Condition {
    run(node, key, Action::Fetch, |reply| match reply {
        Reply::Reserved { placeholder } => Condition::Placeholder(placeholder),
        other => panic!("{other:?}"),
    })
}

#[test]
fn a_migration_ends_with_every_change_although_writers_outrun_it() {
    let mut pair = Pair::new();
    let mut model = BTreeMap::new();
    let mut rng = StdRng::seed_from_u64(1);
    let mut change = |node: &Node, count: usize| {
        for _ in 0..count {
            // Long keys fill the backlog, so that writes are paused at times.
            let key = format!("{:01000}", rng.random_range(0..10_000));
            let value = rng.random::<u64>().to_le_bytes().to_vec();
            if rng.random_ratio(1, 5) {
                if run(node, &key, Action::Delete(Condition::Always), |reply| reply != Reply::Held)
                {
                    model.insert(key, None);
                }
            } else if put(node, &key, &value, Condition::Always) {
                model.insert(key, Some(value));
            }
        }
    };
    change(&pair.source, 10_000);

    let mut export = pair.begin();
    let mut batches = 0;
    while pair.step(&mut export) {
        change(&pair.source, 80);
        batches += 1;
        assert!(batches < 2400, "the migration does not end");
    }
    pair.commit();

    for (key, value) in model {
        assert_eq!(get(&pair.target, &key), Ok(value));
    }
    assert_eq!(
        (get(&pair.source, "key"), pair.source.store.stats().entries),
        (Err("Moved(12539)".into()), 0)
    );
}

#[test]
fn sealed_ranges_stay_held_until_a_ring_decides() {
    let mut pair = Pair::new();
    put(&pair.source, "key", b"value", Condition::Always);
    let mut export = pair.begin();
    while pair.step(&mut export) {}
    drop(export);
    assert_eq!(
        (get(&pair.source, "key"), get(&pair.target, "key")),
        (Err("Held".into()), Err("Held".into()))
    );

    pair.install(pair.ring.renewed());
    assert_eq!(
        (get(&pair.source, "key"), pair.target.store.stats().entries),
        (Ok(Some(b"value".into())), 0)
    );
}

#[test]
fn inheriting_a_half_copied_range_gives_misses_and_not_old_values() {
    let mut pair = Pair::new();
    put(&pair.source, "key", b"old", Condition::Always);
    let mut export = pair.begin();
    pair.step(&mut export);
    drop(export);
    assert!(put(&pair.source, "key", b"new", Condition::Always));
    assert_eq!(pair.target.store.stats().entries, 1);

    pair.commit();
    assert_eq!(get(&pair.target, "key"), Ok(None));
}

#[test]
fn a_message_for_another_cluster_process_or_epoch_is_refused() {
    let mut pair = Pair::new();
    let refusal = |change: fn(&mut Addressee)| {
        let mut request = pair.request();
        request.source.as_mut().map(change);
        Export::begin(pair.source.clone(), &request).err()
    };
    assert!(matches!(refusal(|to| to.cluster_id.push('x')), Some(Refusal::Cluster)));
    assert!(matches!(refusal(|to| to.incarnation = 9), Some(Refusal::Incarnation)));
    assert!(matches!(refusal(|to| to.epoch = 0), Some(Refusal::Epoch { sent: 0, current: 1 })));

    let mut export = pair.begin();
    assert!(matches!(refusal(|_| ()), Some(Refusal::Busy)));
    let Ok(Progress::Batch(batch)) = export.advance(NOW) else { panic!("no batch") };
    pair.target.import(&batch, NOW).unwrap();
    assert!(matches!(pair.target.import(&batch, NOW), Err(Refusal::Sequence)));
    pair.install(pair.ring.renewed());
    assert!(matches!(pair.target.import(&batch, NOW), Err(Refusal::Epoch { .. })));
    assert!(matches!(export.advance(NOW), Err(Refusal::Epoch { .. })));
}

#[test]
fn a_fill_survives_a_migration_but_not_a_write_or_delete() {
    let mut pair = Pair::new();
    let [kept, written, deleted] =
        ["kept", "written", "deleted"].map(|key| reserve(&pair.source, key));
    assert_eq!((get(&pair.source, "kept"), pair.source.store.stats().entries), (Ok(None), 0));
    put(&pair.source, "written", b"new", Condition::Always);
    run(&pair.source, "deleted", Action::Delete(Condition::Always), |reply| {
        assert_eq!(reply, Reply::Miss)
    });
    let mut export = pair.begin();
    while pair.step(&mut export) {}
    pair.commit();
    reserve(&pair.target, "deleted");

    assert!(put(&pair.target, "kept", b"fill", kept));
    assert!(!put(&pair.target, "written", b"fill", written));
    assert!(!put(&pair.target, "deleted", b"fill", deleted));
}

/// The target is the replica of every slot.
fn replicated() -> Pair {
    let mut pair = Pair::new();
    let mut export = pair.begin();
    while pair.step(&mut export) {}
    pair.install(pair.ring.with_replica(&[SlotRange::ALL], Some(&member(2))));
    pair
}

impl Pair {
    fn replicate(&self) -> ReplicateRequest {
        let batch = self.source.changes_for(2).unwrap();
        self.target.replicate(&batch, NOW).unwrap();
        self.source.confirm(2, batch.last_sequence);
        batch
    }

    fn fail_over(&mut self) {
        self.install(self.ring.fencing(vec![1]).without_fenced(&member(2)));
    }
}

fn ticket_of(node: &Node, action: Action, now: Now) -> (Ticket, bool) {
    let mut commands = Vec::new();
    let mut replies = Vec::new();
    let mut ticket = Ticket::default();
    record::push(&mut commands, &Command { key: b"key", action });
    let sink = &mut Packer::new(&mut replies);
    node.run(
        Header { reserve_ms: 1000, ..Header::default() },
        &commands,
        sink,
        Some(&mut ticket),
        now,
    )
    .unwrap();
    (ticket, record::next(&mut &replies[..]) == Ok(Reply::Held))
}

#[test]
fn a_write_and_a_read_of_it_wait_for_the_replica_and_are_lost_if_the_owner_is_removed() {
    let mut pair = replicated();
    let write = Action::Put(Put::default());
    let tickets = [write, Action::Get].map(|action| ticket_of(&pair.source, action, CLOCKS).0);
    assert_eq!(tickets.each_ref().map(|t| pair.source.verdict(t)), [Verdict::Waiting; 2]);
    pair.replicate();
    assert_eq!(tickets.each_ref().map(|t| pair.source.verdict(t)), [Verdict::Confirmed; 2]);

    let (ticket, _) = ticket_of(&pair.source, write, CLOCKS);
    let late = pair.source.changes_for(2).unwrap();
    pair.fail_over();
    assert!(matches!(pair.target.replicate(&late, NOW), Err(Refusal::Epoch { .. })));
    assert_eq!(pair.source.verdict(&ticket), Verdict::Lost);
}

#[test]
fn a_replica_keeps_nothing_that_was_deleted_or_flushed_after_the_owner_evicted_it() {
    let flush = Action::Walk(Walk { task: Task::Flush, from: Cursor::default(), own_only: true });
    for removal in [Action::Delete(Condition::Always), flush] {
        let mut pair = replicated();
        put(&pair.source, "key", b"old", Condition::Always);
        let repeated = pair.replicate();
        assert!(pair.source.store.evict_one(NOW));
        run(&pair.source, "key", removal, |_| ());
        pair.replicate();
        pair.target.replicate(&repeated, NOW).unwrap();
        pair.fail_over();
        assert_eq!(get(&pair.target, "key"), Ok(None));
    }
}

#[test]
fn a_flush_in_steps_leaves_the_replica_what_it_leaves_the_owner() {
    let pair = replicated();
    let fill = |name: &str, count| {
        (0..count).for_each(|n| {
            assert!(put(&pair.source, &format!("{{t}}{name}{n}"), b"", Condition::Always))
        })
    };
    let flush = |from| {
        let step = Action::Walk(Walk { task: Task::Flush, from, own_only: true });
        run(&pair.source, "", step, |reply| match reply {
            Reply::Walked { next, .. } => next,
            other => panic!("{other:?}"),
        })
    };
    fill("old", 1500);
    // Only a slot that a move is copying is flushed in steps.
    pair.source.store.lock(slot_of(b"t")).set_access(tidecache_store::Access::Tracked);
    let next = flush(Cursor::default()).unwrap();
    fill("new", 100);
    assert_eq!(flush(next), None);
    while pair.source.changes_for(2).is_some() {
        pair.replicate();
    }
    let left = pair.source.store.stats().entries;
    assert!((1..100).contains(&left));
    assert_eq!(pair.target.store.stats().replica_entries, left);
}

#[test]
fn a_transaction_reaches_the_replica_whole_and_with_each_key_once() {
    let pair = replicated();
    let value = vec![0; 300_000];
    let mut commands = Vec::new();
    for key in [b"{t}a", b"{t}b"].repeat(5) {
        let action = Action::Put(Put { value: &value, ..Put::default() });
        record::push(&mut commands, &Command { key, action });
    }
    let action = Action::Atomic { slot: slot_of(b"t"), is_read: false, commands: &commands };
    run(&pair.source, "t", action, |_| ());
    assert_eq!(pair.replicate().records.len() / value.len(), 2);
    assert!(pair.source.changes_for(2).is_none());
}

#[test]
fn a_read_through_waits_for_no_other_slots_replication() {
    let pair = replicated();
    put(&pair.source, "other", b"unconfirmed", Condition::Always);
    assert!(ticket_of(&pair.source, Action::Fetch, CLOCKS).0.is_empty());
}

#[test]
fn nothing_is_served_once_the_lease_has_run_out() {
    let after = |ms| Now { uptime: CLOCKS.uptime + Duration::from_millis(ms), ..CLOCKS };
    let pair = Pair::new();
    assert_eq!(
        [1999, 2000].map(|ms| ticket_of(&pair.source, Action::Get, after(ms)).1),
        [false, true]
    );
}

#[test]
fn a_target_without_room_refuses_the_range_and_evicts_nothing() {
    let pair = Pair::new();
    let mut export = pair.begin();
    let Ok(Progress::Batch(mut batch)) = export.advance(NOW) else { panic!("no batch") };
    batch.records = vec![0; 63 << 20].into();
    assert!(matches!(pair.target.import(&batch, NOW), Err(Refusal::Full)));
}
