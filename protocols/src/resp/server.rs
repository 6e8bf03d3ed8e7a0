//! The commands that describe the server: `INFO`, `CONFIG GET` and `COMMAND`.

use super::{
    error::Error,
    frame::Args,
    glob,
    table::{Keys, Keyword, SPECS, Spec},
    write::Writer,
};
use crate::{Facts, Host};

/// The release of Redis whose replies these follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";

pub fn mode(host: &impl Host) -> &'static str {
    if host.cohort().is_some() { "cluster" } else { "standalone" }
}

pub fn info(args: Args, host: &impl Host, facts: Facts, out: &mut Writer) {
    let Facts {
        entries,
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
    let mode = mode(host);
    let version = env!("CARGO_PKG_VERSION");
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION} tidecache_version:{version} redis_mode:{mode} process_id:{pid} uptime_in_seconds:{uptime_seconds}"
            ),
        ),
        ("Clients", format!("connected_clients:{connections}")),
        ("Memory", format!("used_memory:{used_bytes} maxmemory:{capacity_bytes}")),
        ("Persistence", "loading:0".to_owned()),
        (
            "Stats",
            format!("keyspace_hits:{hits} keyspace_misses:{misses} evicted_keys:{evictions}"),
        ),
        ("Replication", "role:master connected_slaves:0".to_owned()),
        ("Cluster", format!("cluster_enabled:{}", u8::from(host.cohort().is_some()))),
        ("Keyspace", format!("db0:keys={entries},expires=0,avg_ttl=0")),
    ];
    let is_asked = |name: &str| {
        args.len() == 1
            || args.from(1).any(|asked| {
                ["all", "default", "everything", name]
                    .iter()
                    .any(|word| asked.eq_ignore_ascii_case(word.as_bytes()))
            })
    };
    let shown = sections.iter().filter(|(name, _)| is_asked(name));
    let texts: Vec<_> = shown
        .map(|(name, fields)| format!("# {name}\r\n{}\r\n", fields.replace(' ', "\r\n")))
        .collect();
    out.verbatim(&texts.join("\r\n"));
}

pub fn config(args: Args, host: &impl Host, facts: Facts, out: &mut Writer) -> Result<(), Error> {
    if Keyword::of(args.at(1)).as_str() != "get" || args.len() < 3 {
        return Err(Error::unknown_subcommand(args));
    }
    let patterns = args
        .from(2)
        .map(|pattern| glob::checked(pattern).map(<[u8]>::to_ascii_lowercase))
        .collect::<Result<Vec<_>, _>>()?;
    let mut settings = vec![
        ("appendonly", "no".to_owned()),
        ("databases", "1".to_owned()),
        ("maxmemory", facts.capacity_bytes.to_string()),
        ("proto-max-bulk-len", host.max_value_bytes().to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
    ];
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
    out.map(settings.len());
    settings.iter().for_each(|(name, value)| _ = out.bulk(name).bulk(value));
    Ok(())
}

pub fn command(args: Args, out: &mut Writer) -> Result<(), Error> {
    match (Keyword::of(args.at(1)).as_str(), args.len()) {
        (_, 1) | ("info", 2) => {
            out.array(SPECS.len());
            SPECS.iter().for_each(|spec| describe(spec, out));
        }
        ("info", _) => {
            out.array(args.len() - 2);
            for name in args.from(2) {
                match Spec::named(name) {
                    Some(spec) => describe(spec, out),
                    None => _ = out.null(),
                }
            }
        }
        ("count", 2) => _ = out.integer(SPECS.len()),
        ("list", 2) => {
            out.array(SPECS.len());
            SPECS.iter().for_each(|spec| _ = out.bulk(spec.name));
        }
        ("docs", _) => _ = out.map(0),
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}

fn describe(spec: &Spec, out: &mut Writer) {
    let [first, last, step] = match spec.keys {
        Keys::None => [0, 0, 0],
        Keys::First => [1, 1, 1],
        Keys::All => [1, -1, 1],
        Keys::Pairs => [1, -1, 2],
    };
    out.array(10).bulk(spec.name).integer(spec.arity).set(1).simple(spec.flag);
    // Then ACL categories, tips, key specifications and subcommands.
    out.integer(first).integer(last).integer(step).set(0).set(0).set(0).set(0);
}
