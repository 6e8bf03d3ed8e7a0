//! `INFO`. A field that this server does not measure is left out.

use std::sync::atomic::Ordering::Relaxed;

use tidecache_api::events::TopicKind;

use super::{
    client::{Client, REDIS_VERSION, mode},
    connections::is_subscriber,
    frame::Args,
    write::Writer,
};
use crate::{Facts, Host};

/// A pool grows rather than evict, until it is at its `max` or past its `breakEven`. Symfony's tags
/// are right only while no entry is lost that way, and it reads this to know.
pub fn eviction_policy(facts: Facts) -> &'static str {
    if facts.evictions == 0 { "noeviction" } else { "allkeys-lru" }
}

/// Bytes as Redis shows them, as in `1.50M`.
fn human(bytes: u64) -> String {
    match bytes.max(1).ilog2() as usize / 10 {
        0 => format!("{bytes}B"),
        step => {
            format!("{:.2}{}", bytes as f64 / (1u64 << (10 * step)) as f64, &" KMGTPE"[step..=step])
        }
    }
}

/// The fields of the sections `Clients` and `Stats` that concern the tenant's use of this server.
fn activity(client: &Client) -> [String; 2] {
    let Ok((board, _)) = client.place() else { return Default::default() };
    let tenant = client.tenant();
    let [channels, patterns, sharded] =
        [TopicKind::Channel, TopicKind::Pattern, TopicKind::ShardChannel]
            .map(|kind| board.names(tenant.number(), kind).len());
    let clients = board.clients();
    let (connections, mut requests) =
        clients.histories.get(&tenant).map_or((0, 0), |it| (it.connections, it.requests));
    let mut subscribers = 0;
    let mut trackers = 0;
    for other in clients.of(tenant) {
        let about = other.about.lock();
        subscribers += u64::from(is_subscriber(&about));
        trackers += u64::from(about.is_tracking);
        requests += other.requests.load(Relaxed);
    }
    [
        format!(" pubsub_clients:{subscribers} tracking_clients:{trackers}"),
        format!(
            " total_connections_received:{connections} total_commands_processed:{requests} \
             pubsub_channels:{channels} pubsub_patterns:{patterns} pubsubshard_channels:{sharded}"
        ),
    ]
}

pub fn info(args: Args, client: &Client, host: &impl Host, out: &mut Writer) {
    let facts = host.facts(client.tenant());
    let Facts {
        used_bytes,
        capacity_bytes,
        hits,
        misses,
        evictions,
        connections,
        uptime_seconds,
        pid,
        ..
    } = facts;
    let details = host.details(client.tenant());
    let [listeners, totals] = activity(client);
    let server = format!(
        "redis_version:{REDIS_VERSION} tidecache_version:{} redis_mode:{} arch_bits:{} process_id:{pid} \
         uptime_in_seconds:{uptime_seconds} uptime_in_days:{}",
        env!("CARGO_PKG_VERSION"),
        mode(host),
        usize::BITS,
        uptime_seconds / 86_400,
    );
    let resident = details
        .resident_bytes
        .map(|it| format!(" used_memory_rss:{it} used_memory_rss_human:{}", human(it)));
    let memory = format!(
        "used_memory:{used_bytes} used_memory_human:{}{} maxmemory:{capacity_bytes} maxmemory_human:{} maxmemory_policy:{}",
        human(used_bytes),
        resident.unwrap_or_default(),
        human(capacity_bytes),
        eviction_policy(facts),
    );
    let stats = format!(
        "keyspace_hits:{hits} keyspace_misses:{misses} evicted_keys:{evictions} instantaneous_ops_per_sec:{}{totals}",
        details.requests_per_second
    );
    let mut entries = details.database_entries;
    entries[0] = facts.entries.saturating_sub(entries[1..].iter().sum());
    let in_use = entries.iter().enumerate().filter(|&(number, &count)| number == 0 || count > 0);
    // Clients parse all three fields. As in Redis, an `avg_ttl` of 0 says that there is no estimate.
    let databases = in_use.map(|(number, &count)| {
        let expiring = details.expiring_entries[number].min(count);
        format!("db{number}:keys={count},expires={expiring},avg_ttl=0")
    });
    let sections = [
        ("Server", server),
        ("Clients", format!("connected_clients:{connections} blocked_clients:0{listeners}")),
        ("Memory", memory),
        (
            "Persistence",
            "loading:0 rdb_bgsave_in_progress:0 aof_enabled:0 aof_rewrite_in_progress:0".to_owned(),
        ),
        ("Stats", stats),
        ("Replication", "role:master connected_slaves:0".to_owned()),
        ("Cluster", format!("cluster_enabled:{}", u8::from(host.cohort().is_some()))),
        ("Keyspace", Vec::from_iter(databases).join(" ")),
    ];
    let is_asked = |name: &str| {
        let words = ["all", "default", "everything", name];
        args.len() == 1
            || args
                .from(1)
                .any(|asked| words.iter().any(|it| asked.eq_ignore_ascii_case(it.as_bytes())))
    };
    let shown = sections.iter().filter(|(name, _)| is_asked(name));
    let texts =
        shown.map(|(name, fields)| format!("# {name}\r\n{}\r\n", fields.replace(' ', "\r\n")));
    out.verbatim(&Vec::from_iter(texts).join("\r\n"));
}
