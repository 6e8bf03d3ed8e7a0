//! Subscriptions, and the messages that come of them.

use tidecache_api::events::{Topic, TopicKind};

use super::{
    client::{Client, SUBSCRIPTION_KINDS},
    error::{self, Error, check_key},
    frame::Args,
    table::{Keyword, Spec, Verb},
    write::Writer,
};
use crate::glob;

/// For each of the [`SUBSCRIPTION_KINDS`], the commands that begin and end one.
const VERBS: [[Verb; 2]; 3] = [
    [Verb::Subscribe, Verb::Unsubscribe],
    [Verb::PSubscribe, Verb::PUnsubscribe],
    [Verb::SSubscribe, Verb::SUnsubscribe],
];

pub fn check_allowed(spec: &Spec, client: &Client) -> Result<(), Error> {
    let is_allowed = || {
        VERBS.as_flattened().contains(&spec.verb)
            || matches!(spec.verb, Verb::Ping | Verb::Quit | Verb::Reset)
    };
    if client.only_listens() && !is_allowed() {
        return Err(Error::saying(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            spec.name
        )));
    }
    Ok(())
}

/// `SUBSCRIBE`, `UNSUBSCRIBE` and their other forms.
pub fn change(verb: Verb, args: Args, client: &mut Client, out: &mut Writer) -> Result<(), Error> {
    let place = VERBS.iter().position(|pair| pair.contains(&verb)).ok_or(Error::SYNTAX)?;
    let kind = SUBSCRIPTION_KINDS[place];
    let is_wanted = verb == VERBS[place][0];
    let names = match args.len() {
        1 => Vec::from_iter(client.subscriptions[place].iter().cloned()),
        _ => args.from(1).map(<[u8]>::to_vec).collect(),
    };
    for name in &names {
        if kind == TopicKind::Pattern { error::pattern(name).map(drop)? } else { check_key(name)? }
    }
    let count = |client: &Client| match &client.subscriptions {
        [_, _, sharded] if kind == TopicKind::ShardChannel => sharded.len(),
        [channels, patterns, _] => channels.len() + patterns.len(),
    };
    if names.is_empty() {
        out.push(3).bulk(verb.name()).null().integer(count(client));
    }
    client.must_settle = true;
    let changed = names.into_iter().try_for_each(|name| {
        let topic = Topic { realm: client.tenant().number(), kind, name };
        let (board, listener) = client.listener()?;
        if is_wanted {
            board.subscribe(&topic, &listener).map_err(Error::saying)?;
            client.subscriptions[place].insert(topic.name.clone());
        } else {
            board.listen(&topic, &listener, 0);
            client.subscriptions[place].remove(&topic.name);
        }
        out.push(3).bulk(verb.name()).bulk(&topic.name).integer(count(client));
        Ok(())
    });
    client.show_changes();
    changed
}

/// Writes a message once for each of the client's subscriptions that it is for.
pub fn deliver(
    channel: &[u8],
    message: &[u8],
    is_sharded: bool,
    client: &Client,
    out: &mut Writer,
) {
    let [channels, patterns, sharded] = &client.subscriptions;
    let (names, kind) = if is_sharded { (sharded, "smessage") } else { (channels, "message") };
    if names.contains(channel) {
        out.push(3).bulk(kind).bulk(channel).bulk(message);
    }
    for pattern in patterns.iter().filter(|pattern| !is_sharded && glob::matches(pattern, channel))
    {
        out.push(4).bulk("pmessage").bulk(pattern).bulk(channel).bulk(message);
    }
}

/// `PUBSUB`, which as in Redis Cluster knows only of this server's subscribers.
pub fn describe(args: Args, client: &Client, out: &mut Writer) -> Result<(), Error> {
    let subcommand = Keyword::of(args.at(1));
    let (kind, subcommand) = match subcommand.as_str() {
        "numpat" => (TopicKind::Pattern, "numpat"),
        name => name
            .strip_prefix("shard")
            .map_or((TopicKind::Channel, name), |it| (TopicKind::ShardChannel, it)),
    };
    let mut names = client.place()?.0.names(client.tenant().number(), kind);
    match (subcommand, args.len()) {
        ("numpat", 2) => _ = out.integer(names.len()),
        ("channels", 2 | 3) => {
            let pattern = if args.len() == 3 { error::pattern(args.at(2))? } else { b"*" };
            names.retain(|(name, _)| glob::matches(pattern, name));
            out.array(names.len());
            names.iter().for_each(|(name, _)| _ = out.bulk(name));
        }
        ("numsub", _) => {
            out.array(2 * (args.len() - 2));
            for asked in args.from(2) {
                let found = names.binary_search_by(|(name, _)| name[..].cmp(asked));
                out.bulk(asked).integer(found.map_or(0, |place| names[place].1));
            }
        }
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}
