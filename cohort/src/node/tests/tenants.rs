//! Tenants' entries on their way between two nodes, and their limits.

use tidecache_api::{
    internal::{Allowance, Allowances, TenantList, TenantTerms},
    reply::Fault,
    tenant::TenantId,
};

use super::*;

fn terms(name: &str, key_space: &str) -> TenantTerms {
    let name = name.to_owned();
    let key_space = key_space.to_owned();
    TenantTerms { name, key_space, share_bytes: 8 << 20, borrows: true, ..TenantTerms::default() }
}

/// Two that share a key space, and one with its own.
fn list(generation: u64) -> TenantList {
    let guarded = TenantTerms { delays_shared_hits: true, ..terms("b", "both") };
    let limited = TenantTerms { requests_per_second: 5000, ..terms("c", "c") };
    TenantList {
        generation,
        tenants: vec![terms("a", "both"), guarded, limited],
        unpromised_bytes: 0,
    }
}

fn seated(pair: Pair) -> Pair {
    [&pair.source, &pair.target].iter().for_each(|node| node.set_tenants(&list(1)));
    pair
}

fn ask_with(node: &Node, header: Header, command: Command, now: Now) -> String {
    let mut commands = Vec::new();
    let mut replies = Vec::new();
    record::push(&mut commands, &command);
    node.run(header, &commands, &mut Packer::new(&mut replies), Some(&mut Ticket::default()), now)
        .unwrap();
    match record::next(&mut &replies[..]).unwrap() {
        Reply::Hit(item) => String::from_utf8_lossy(item.value).into_owned(),
        Reply::Stored { .. } => "Stored".to_owned(),
        Reply::Walked { count, next: None, .. } => count.to_string(),
        other => format!("{other:?}"),
    }
}

fn header(tenant: &str) -> Header {
    Header { tenant: TenantId::named(tenant), ..Header::default() }
}

fn ask(node: &Node, tenant: &str, key: &str, action: Action) -> String {
    ask_with(node, header(tenant), Command { key: key.as_bytes(), action }, CLOCKS)
}

fn write(value: &str) -> Action<'_> {
    Action::Put(Put { value: value.as_bytes(), ..Put::default() })
}

fn walk(task: Task) -> Action<'static> {
    Action::Walk(Walk { task, from: Cursor::default(), own_only: true })
}

fn holdings(node: &Node) -> Vec<[u64; 3]> {
    node.tenant_statuses().iter().map(|t| [t.entries, t.charged_bytes, t.saved_bytes]).collect()
}

#[test]
fn holders_and_charges_migrate_and_count_on_the_target_only_once_it_owns_them() {
    let mut pair = seated(Pair::new());
    for (n, tenant) in (0..3000).zip(["a", "b", "c"].into_iter().cycle()) {
        ask(&pair.source, tenant, &(n % 2000).to_string(), write(tenant));
    }
    let mut export = pair.begin();
    for n in 0.. {
        ask(&pair.source, "a", &(n * 7).to_string(), Action::Get);
        if !pair.step(&mut export) {
            break;
        }
    }
    let before = holdings(&pair.source);
    assert!(before[0][2] > 0 && holdings(&pair.target).iter().all(|held| held[1] == 0));
    pair.commit();
    assert_eq!((holdings(&pair.target), holdings(&pair.source)), (before, vec![[0; 3]; 3]));
}

#[test]
fn a_replica_has_the_holders_that_joined_by_reading_and_flushes_one_key_space() {
    let mut pair = seated(replicated());
    put(&pair.source, "key", b"own", Condition::Always);
    assert_eq!(
        ["a", "c"].map(|tenant| ask(&pair.source, tenant, "key", write(tenant))),
        ["Stored"; 2]
    );
    assert_eq!(ask(&pair.source, "b", "key", Action::Get), "a");
    assert_eq!(ask(&pair.source, "c", "", walk(Task::Flush)), "1");
    while pair.source.changes_for(2).is_some() {
        pair.replicate();
    }
    for node in [&pair.source, &pair.target] {
        node.purge().for_each(drop);
    }
    assert_eq!(holdings(&pair.target), holdings(&pair.source));
    assert_eq!(Vec::from_iter(holdings(&pair.target).iter().map(|held| held[0])), [1, 1, 0]);
    pair.fail_over();
    assert_eq!(get(&pair.target, "key"), Ok(Some(b"own".to_vec())));
    assert_eq!(
        ["a", "c"].map(|tenant| ask(&pair.target, tenant, "", walk(Task::Count))),
        ["1", "0"]
    );
}

#[test]
fn a_cohort_that_has_not_heard_of_a_tenant_takes_none_of_its_commands_or_entries() {
    let pair = replicated();
    pair.source.set_tenants(&list(2));
    ask(&pair.source, "a", "key", write("v"));
    let batch = pair.source.changes_for(2).unwrap();
    assert!(matches!(pair.target.replicate(&batch, NOW), Err(Refusal::Tenants)));
    assert_eq!(ask(&pair.source, "unknown", "key", Action::Get), "Held");

    pair.target.set_tenants(&list(2));
    pair.target.set_tenants(&TenantList { generation: 1, ..TenantList::default() });
    pair.replicate();
    assert_eq!(holdings(&pair.target)[0][0], 1);
}

#[test]
fn a_guarded_tenant_waits_as_long_as_a_fill_takes_before_it_holds_anothers_entry() {
    let node = seated(Pair::new()).source;
    ask(&node, "a", "key", Action::Get);
    let later = Now { unix: Time(NOW.0 + 30_000), ..CLOCKS };
    ask_with(&node, header("a"), Command { key: b"key", action: write("v") }, later);
    node.maintain(later.unix, Duration::from_secs(1));

    assert_eq!([0, 1].map(|_| ask(&node, "b", "key", Action::Get)), ["Delayed(30000)"; 2]);
    let waited = Header { has_waited: true, ..header("b") };
    assert_eq!(ask_with(&node, waited, Command { key: b"key", action: Action::Get }, later), "v");
    assert_eq!(ask(&node, "b", "key", Action::Get), "v");
}

#[test]
fn a_rate_is_divided_by_slots_and_by_what_the_other_cohorts_use() {
    let mut pair = seated(Pair::new());
    pair.install(pair.ring.reassigned(&[SlotRange { first: 0, last: 8191 }], &member(2)));
    let tenants = vec![Allowance {
        name: "c".into(),
        requests_per_second_elsewhere: 4000.0,
        ..Allowance::default()
    }];
    pair.source.allow(&Allowances { epoch: pair.ring.epoch(), tenants });
    let replies: Vec<_> = (0..3000).map(|_| ask(&pair.source, "c", "foo", Action::Get)).collect();
    assert_eq!(replies.iter().filter(|reply| *reply == "Miss").count(), 2500);
    assert!(replies[2500].contains(&format!("{:?}", Fault::Limited)));
}
