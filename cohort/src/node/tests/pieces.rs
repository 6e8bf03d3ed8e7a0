//! Moves that commit in pieces, and replication while rings differ.

use tidecache_api::internal::{BeginRequest, MoveName, SealRequest};

use super::*;

const KEYS: usize = 3000;

impl Pair {
    fn begin_in_pieces(&self) -> Export {
        let mut export = self.request();
        export.ranges = self.ring.ranges_of(1).map(Into::into).collect();
        let request = BeginRequest { id: 7, export: Some(export) };
        Export::begin_in_pieces(self.source.clone(), &request).unwrap()
    }

    /// Delivers and acknowledges one batch, and gives its size if there was one.
    fn carry(&self, export: &mut Export) -> Option<usize> {
        let Progress::Batch(batch) = export.advance(NOW).unwrap() else { return None };
        self.target.import(&batch, NOW).unwrap();
        export.acknowledge(batch.sequence, NOW);
        Some(batch.records.len())
    }

    fn name(&self) -> MoveName {
        MoveName { cohort: self.request().source, id: 7 }
    }

    /// Gives the piece, and the bytes that were sent while it was held.
    fn seal(&self, export: &mut Export) -> (Vec<SlotRange>, usize) {
        let request =
            SealRequest { name: Some(self.name()), target_incarnation: 2, is_swap: false };
        let mut bytes = 0;
        loop {
            if let Some(sealed) = self.source.seal(&request).unwrap() {
                return (sealed.piece.iter().map(|it| it.try_into().unwrap()).collect(), bytes);
            }
            bytes += self.carry(export).unwrap();
        }
    }

    fn owner_of(&self, key: &str) -> &Node {
        match self.ring.owner(slot_of(key.as_bytes())).unwrap().incarnation {
            1 => &self.source,
            _ => &self.target,
        }
    }

    fn fill(&self, value: &[u8]) {
        for key in (0..KEYS).map(|n| n.to_string()) {
            assert!(put(self.owner_of(&key), &key, value, Condition::Always));
        }
    }
}

#[test]
fn a_move_outlives_other_rings_and_ends_with_every_change() {
    let mut pair = Pair::new();
    let mut rng = StdRng::seed_from_u64(1);
    pair.fill(&[0; 300]);
    let mut model = vec![Some(vec![0; 300]); KEYS];
    let mut export = pair.begin_in_pieces();
    let mut commits = 0;
    let mut reopenings = 0;
    while pair.ring.has_member(1) {
        for _ in 0..rng.random_range(0..40) {
            let n = rng.random_range(0..KEYS);
            let key = n.to_string();
            let value = rng.random::<u64>().to_le_bytes().to_vec();
            let owner = pair.owner_of(&key);
            assert_eq!(get(owner, &key).as_ref(), Ok(&model[n]));
            model[n] = rng.random::<bool>().then_some(value);
            match &model[n] {
                Some(value) => assert!(put(owner, &key, value, Condition::Always)),
                None => run(owner, &key, Action::Delete(Condition::Always), |_| ()),
            }
        }
        pair.carry(&mut export);
        match rng.random_range(0..4) {
            0 => pair.install(pair.ring.renewed()),
            1 => {
                reopenings += pair.seal(&mut export).0.len();
                pair.install(pair.ring.renewed());
            }
            2 => {
                let (piece, _) = pair.seal(&mut export);
                commits += piece.len();
                pair.install(pair.ring.reassigned(&piece, &member(2)));
            }
            _ => {}
        }
    }
    assert!(commits > 3 && reopenings > 3, "{commits}, {reopenings}");
    for (n, value) in model.into_iter().enumerate() {
        assert_eq!(get(&pair.target, &n.to_string()), Ok(value));
    }
    assert!(pair.source.epoch().1 && pair.target.epoch().1);
}

#[test]
fn a_cancelled_move_keeps_its_committed_pieces_and_reopens_the_rest() {
    let mut pair = Pair::new();
    pair.fill(&[1; 300]);
    let mut export = pair.begin_in_pieces();
    pair.carry(&mut export);
    let (piece, _) = pair.seal(&mut export);
    pair.install(pair.ring.reassigned(&piece, &member(2)));
    pair.carry(&mut export);
    for (node, incarnation) in [(&pair.source, 1), (&pair.target, 2)] {
        let mut name = pair.name();
        name.cohort.as_mut().unwrap().incarnation = incarnation;
        assert!(node.cancel(&name).unwrap());
        node.purge().for_each(drop);
    }
    for key in (0..KEYS).map(|n| n.to_string()) {
        assert_eq!(get(pair.owner_of(&key), &key), Ok(Some(vec![1; 300])));
    }
    let [kept, moved] = [&pair.source, &pair.target].map(|node| node.store.stats().entries);
    assert!(moved > 0 && kept + moved == KEYS as u64, "{kept}, {moved}");
}

#[test]
fn writers_of_large_values_are_slowed_so_that_a_hold_has_little_to_send() {
    let pair = Pair::new();
    pair.fill(b"");
    let mut export = pair.begin_in_pieces();
    while pair.carry(&mut export).is_some() {}
    let value = vec![0; 32 << 10];
    let write = |n: &usize| put(&pair.source, &n.to_string(), &value, Condition::Always);
    let written = (0..KEYS).take_while(write).count();
    assert!((1..20).contains(&written), "{written}");
    assert_eq!(get(&pair.source, "0"), Ok(Some(value.clone())));
    assert!(pair.seal(&mut export).1 < (written + 1) * value.len());
}

#[test]
fn a_move_waits_for_no_purge_and_brings_back_nothing_that_was_left_over() {
    let mut pair = Pair::new();
    pair.fill(b"old");
    let mut export = pair.begin_in_pieces();
    while pair.carry(&mut export).is_some() {}
    drop(export);
    let mut name = pair.name();
    name.cohort.as_mut().unwrap().incarnation = 2;
    pair.target.cancel(&name).unwrap();
    assert_eq!(pair.target.store.stats().foreign_entries, KEYS as u64);
    run(&pair.source, "5", Action::Delete(Condition::Always), |_| ());

    let mut export = pair.begin_in_pieces();
    while pair.carry(&mut export).is_some() {}
    pair.seal(&mut export);
    pair.commit();
    assert_eq!(get(&pair.target, "5"), Ok(None));
    assert_eq!(pair.target.store.stats().entries, KEYS as u64 - 1);
}

#[test]
fn a_replica_takes_changes_under_another_ring_but_none_past_a_gap() {
    let pair = replicated();
    for ahead in [&pair.source, &pair.target] {
        assert!(ahead.install(pair.ring.renewed().renewed()));
        put(&pair.source, "key", b"first", Condition::Always);
        let first = pair.source.changes_for(2).unwrap();
        put(&pair.source, "key", b"second", Condition::Always);
        let second = pair.source.changes_after(2, first.last_sequence).unwrap();
        assert!(matches!(pair.target.replicate(&second, NOW), Err(Refusal::Sequence)));
        [&first, &second].into_iter().for_each(|it| pair.target.replicate(it, NOW).unwrap());
        pair.source.confirm(2, second.last_sequence);
    }
}

#[test]
fn a_replica_that_has_been_copied_anew_refuses_a_late_change_from_its_earlier_time() {
    let mut pair = replicated();
    put(&pair.source, "key", b"old", Condition::Always);
    let late = pair.source.changes_for(2).unwrap();
    pair.install(pair.ring.with_replica(&[SlotRange::ALL], None));
    put(&pair.source, "key", b"new", Condition::Always);
    let mut export = pair.begin();
    while pair.step(&mut export) {}
    pair.install(pair.ring.with_replica(&[SlotRange::ALL], Some(&member(2))));
    assert!(pair.target.replicate(&late, NOW).is_err());
    pair.fail_over();
    assert_eq!(get(&pair.target, "key"), Ok(Some(b"new".into())));
}

#[test]
fn a_flush_takes_one_step_and_spares_later_writes_on_a_replica_whose_clock_is_ahead() {
    let mut pair = replicated();
    let walk = |pair: &Pair, task| {
        let step = Action::Walk(Walk { task, from: Cursor::default(), own_only: true });
        run(&pair.source, "", step, |reply| match reply {
            Reply::Walked { next: None, count, .. } => count,
            other => panic!("{other:?}"),
        })
    };
    pair.fill(b"old");
    pair.target.store.skip_past_version(u64::from(u32::MAX));
    assert_eq!(walk(&pair, Task::Count), KEYS as u64);
    walk(&pair, Task::Flush);
    assert!(put(&pair.source, "1", b"new", Condition::Always));
    assert_eq!(walk(&pair, Task::Count), 1);
    while pair.source.changes_for(2).is_some() {
        pair.replicate();
    }
    pair.fail_over();
    assert_eq!(["1", "2"].map(|key| get(&pair.target, key)), [Ok(Some(b"new".into())), Ok(None)]);
    assert!(pair.target.store.stats().entry_bytes < 200);
}
