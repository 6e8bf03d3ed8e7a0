//! The commands that need no cohort, and of those `CONFIG GET` and `COMMAND`.

use tidecache_api::{clock::unix_us, tenant::DATABASES};

use super::{
    client::Client,
    cluster, connections,
    error::{self, Error},
    frame::Args,
    info, monitor, pubsub, scripting,
    shape::Shape,
    table::{Keys, Keyword, Spec, Verb},
    write::Writer,
};
use crate::{
    Facts, Host,
    board::{MAX_SLOW_ENTRIES, SLOW},
    glob,
    script::Plan,
};

pub fn answer(
    spec: &Spec,
    args: Args,
    client: &mut Client,
    host: &impl Host,
    plan: &mut Plan<Shape>,
) -> Result<(), Error> {
    let out = &mut Writer { out: plan.script.text(), resp3: client.resp3 };
    match (spec.verb, args.len()) {
        (Verb::Ping, 1 | 2) if client.only_listens() => {
            _ = out.array(2).bulk("pong").bulk(args.at(1))
        }
        // A `SELECT` comes here only if it names the present database.
        (Verb::Select | Verb::Unwatch | Verb::ReadOnly | Verb::ReadWrite | Verb::Asking, _) => {
            _ = out.ok()
        }
        (Verb::Client, _) => connections::client(args, client, out)?,
        (Verb::Info, _) => info::info(args, client, host, out),
        (Verb::Config, _) => config(args, host, host.facts(client.tenant()), out)?,
        (Verb::Command, _) => command(args, out)?,
        (Verb::Cluster, _) => cluster::cluster(args, host, out)?,
        (Verb::Script, _) => scripting::script(args, client, out)?,
        (Verb::PubSub, _) => pubsub::describe(args, client, out)?,
        (Verb::SlowLog, _) => monitor::slow_log(args, client, out)?,
        _ => return answer_anywhere(spec, args, out),
    }
    Ok(())
}

/// The few of them that a script can call too.
pub fn answer_anywhere(spec: &Spec, args: Args, out: &mut Writer) -> Result<(), Error> {
    match (spec.verb, args.len()) {
        (Verb::Ping, 1) => out.simple("PONG"),
        (Verb::Ping | Verb::Echo, 2) => out.bulk(args.at(1)),
        (Verb::Ping, _) => return Err(Error::arity(spec.name)),
        (Verb::Time, _) => {
            let now_us = unix_us();
            out.array(2)
                .bulk((now_us / 1_000_000).to_string())
                .bulk((now_us % 1_000_000).to_string())
        }
        _ => return Err(Error::fixed("ERR This command is not allowed from script")),
    };
    Ok(())
}

fn config(args: Args, host: &impl Host, facts: Facts, out: &mut Writer) -> Result<(), Error> {
    if Keyword::of(args.at(1)).as_str() != "get" || args.len() < 3 {
        return Err(Error::unknown_subcommand(args));
    }
    let patterns = args
        .from(2)
        .map(|pattern| error::pattern(pattern).map(<[u8]>::to_ascii_lowercase))
        .collect::<Result<Vec<_>, _>>()?;
    let mut settings = vec![
        ("appendonly", "no".to_owned()),
        ("databases", DATABASES.to_string()),
        ("maxmemory", facts.capacity_bytes.to_string()),
        ("maxmemory-policy", info::eviction_policy(facts).to_owned()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", host.max_value_bytes().to_string()),
        ("save", String::new()),
        ("slowlog-log-slower-than", SLOW.as_micros().to_string()),
        ("slowlog-max-len", MAX_SLOW_ENTRIES.to_string()),
        ("timeout", "0".to_owned()),
    ];
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
    out.map(settings.len());
    settings.iter().for_each(|(name, value)| _ = out.bulk(name).bulk(value));
    Ok(())
}

fn command(args: Args, out: &mut Writer) -> Result<(), Error> {
    match (Keyword::of(args.at(1)).as_str(), args.len()) {
        (_, 1) | ("info", 2) => {
            out.array(Spec::public().count());
            Spec::public().for_each(|spec| describe(spec, out));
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
        ("count", 2) => _ = out.integer(Spec::public().count()),
        ("list", 2) => {
            out.array(Spec::public().count());
            Spec::public().for_each(|spec| _ = out.bulk(spec.name));
        }
        ("getkeys", 3..) => {
            let asked = args.tail(2);
            let spec =
                Spec::named(asked.at(0)).ok_or(Error::fixed("ERR Invalid command specified"))?;
            let keys = Vec::from_iter(spec.keys_of(asked));
            if keys.is_empty() {
                return Err(Error::fixed("ERR The command has no key arguments"));
            }
            out.array(keys.len());
            keys.iter().for_each(|key| _ = out.bulk(key));
        }
        ("docs", _) => _ = out.map(0),
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}

fn describe(spec: &Spec, out: &mut Writer) {
    let [first, last, step] = match spec.keys {
        Keys::None | Keys::Counted | Keys::AfterScript => [0, 0, 0],
        Keys::First | Keys::FirstAndCounted => [1, 1, 1],
        Keys::Second => [2, 2, 1],
        Keys::Two => [1, 2, 1],
        Keys::All => [1, -1, 1],
        Keys::FromSecond => [2, -1, 1],
        Keys::Pairs => [1, -1, 2],
    };
    out.array(10).bulk(spec.name).integer(spec.arity);
    _ = match spec.keys {
        Keys::Counted | Keys::FirstAndCounted | Keys::AfterScript => {
            out.set(2).simple(spec.flag).simple("movablekeys")
        }
        _ => out.set(1).simple(spec.flag),
    };
    // Then ACL categories, tips, key specifications and subcommands.
    out.integer(first).integer(last).integer(step).set(0).set(0).set(0).set(0);
}
