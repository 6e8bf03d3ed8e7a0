//! The ring, as Redis Cluster describes it. Every cohort is a master with no replica.

use tidecache_api::{
    ring::{Member, Ring},
    slot::{SLOT_COUNT, Slot, slot_of},
};

use super::{error::Error, frame::Args, table::Keyword, write::Writer};
use crate::Host;

fn node_id(incarnation: u64) -> String {
    format!("{incarnation:040x}")
}

/// The error that sends a client to a slot's owner.
pub fn redirection(slot: Slot, host: &impl Host) -> String {
    let ring = host.ring();
    match ring.owner(slot) {
        Some(owner) => format!("MOVED {slot} {}:{}", owner.host, owner.ports.resp),
        None => "CLUSTERDOWN Hash slot not served".to_owned(),
    }
}

pub fn cluster(args: Args, host: &impl Host, out: &mut Writer) -> Result<(), Error> {
    let ring = host.ring();
    match (Keyword::of(args.at(1)).as_str(), args.len(), host.cohort()) {
        ("slots", 2, _) => slots(&ring, out),
        ("shards", 2, _) => shards(&ring, out),
        ("nodes", 2, me) => {
            // Lettuce takes no answer that lacks `myself`. A coordinator speaks as the first cohort: with a
            // line of its own, it would be one more master, and be sent a share of `KEYS` and `SCAN`.
            let me = me.or(ring.members().first().map(|first| first.incarnation));
            _ = out.verbatim(
                &ring
                    .members()
                    .iter()
                    .map(|member| node_line(&ring, member, me))
                    .collect::<String>(),
            )
        }
        ("info", 2, _) => _ = out.verbatim(&info(&ring)),
        ("myid", 2, Some(me)) => _ = out.bulk(node_id(me)),
        ("keyslot", 3, _) => _ = out.integer(slot_of(args.at(2))),
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}

fn slots(ring: &Ring, out: &mut Writer) {
    out.array(ring.ranges().count());
    for (range, owner) in ring.ranges() {
        let owner = &ring.members()[owner];
        out.array(3).integer(range.first).integer(range.last);
        out.array(4)
            .bulk(owner.host.to_string())
            .integer(owner.ports.resp)
            .bulk(node_id(owner.incarnation))
            .map(0);
    }
}

fn shards(ring: &Ring, out: &mut Writer) {
    out.array(ring.members().len());
    for member in ring.members() {
        out.map(2).bulk("slots").array(2 * ring.ranges_of(member.incarnation).count());
        ring.ranges_of(member.incarnation)
            .for_each(|range| _ = out.integer(range.first).integer(range.last));
        let host = member.host.to_string();
        out.bulk("nodes").array(1).map(7).bulk("id").bulk(node_id(member.incarnation));
        out.bulk("port")
            .integer(member.ports.resp)
            .bulk("ip")
            .bulk(&host)
            .bulk("endpoint")
            .bulk(&host);
        out.bulk("role")
            .bulk("master")
            .bulk("replication-offset")
            .integer(0)
            .bulk("health")
            .bulk("online");
    }
}

fn node_line(ring: &Ring, member: &Member, me: Option<u64>) -> String {
    let flags = if me == Some(member.incarnation) { "myself,master" } else { "master" };
    let ranges: String = ring
        .ranges_of(member.incarnation)
        .map(|range| format!(" {}-{}", range.first, range.last))
        .collect();
    let Member { host, ports, incarnation, .. } = member;
    format!(
        "{} {host}:{}@{} {flags} - 0 0 {} connected{ranges}\n",
        node_id(*incarnation),
        ports.resp,
        ports.control,
        ring.epoch()
    )
}

fn info(ring: &Ring) -> String {
    let nodes = ring.members().len();
    let epoch = ring.epoch();
    let (state, slots) = if nodes == 0 { ("fail", 0) } else { ("ok", SLOT_COUNT) };
    let fields = format!(
        "state:{state} slots_assigned:{slots} slots_ok:{slots} slots_pfail:0 slots_fail:0 known_nodes:{nodes} size:{nodes} current_epoch:{epoch}"
    );
    fields.split(' ').map(|field| format!("cluster_{field}\r\n")).collect()
}
