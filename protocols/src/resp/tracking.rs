//! `CLIENT TRACKING`: a client keeps copies of entries, and is told when they may have changed.
//!
//! A read is remembered before it is sent, and the invalidation is written after its reply. So a
//! client may be told more often than Redis would tell it, and never less often.

use tidecache_api::events::{Topic, TopicKind};

use super::{
    client::{Client, Tracking},
    error::{Error, check_key, integer},
    frame::Args,
    table::Keyword,
    write::Writer,
};
use crate::{Host, board::Listener};

/// A client in RESP2 gets invalidations as messages on this channel.
const CHANNEL: &[u8] = b"__redis__:invalidate";

pub fn configure(args: Args, client: &mut Client, host: &impl Host) -> Result<(), Error> {
    let mut wanted = options(args)?;
    wanted.realm = host.key_space(client.tenant()).family();
    match Keyword::of(args.at(2)).as_str() {
        "on" => {}
        "off" => {
            client.stop_tracking();
            client.show_changes();
            return Ok(());
        }
        _ => return Err(Error::SYNTAX),
    }
    if let Some(old) = &client.tracking {
        if (old.is_broadcast, old.by_default) != (wanted.is_broadcast, wanted.by_default) {
            return Err(Error::fixed(
                "ERR You can't switch BCAST, OPTIN or OPTOUT mode before disabling tracking for this client",
            ));
        }
        wanted.prefixes.extend(old.prefixes.iter().cloned());
    }
    if wanted.prefixes.is_empty() {
        wanted.prefixes.insert(Vec::new());
    }
    let (board, own) = client.listener()?;
    let mut listener = Listener { is_selective: !wanted.is_broadcast, ..own };
    if wanted.redirect != 0 {
        let target =
            board.clients().of(client.tenant()).find(|it| it.id == wanted.redirect).cloned();
        let target =
            target.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))?;
        let own = std::mem::replace(&mut listener.mailbox, target.mailbox.clone());
        listener.redirected = Some((own, target.id));
    }
    let subscribed = wanted.prefixes.iter().try_for_each(|name| {
        let topic = Topic { realm: wanted.realm, kind: TopicKind::Prefix, name: name.clone() };
        board.subscribe(&topic, &listener)
    });
    client.tracking = Some(wanted.into());
    subscribed.map_err(Error::saying).inspect_err(|_| client.stop_tracking())?;
    client.must_settle = true;
    client.show_changes();
    Ok(())
}

fn options(args: Args) -> Result<Tracking, Error> {
    let mut tracking = Tracking::default();
    let mut words = args.from(3);
    while let Some(word) = words.next() {
        match Keyword::of(word).as_str() {
            "bcast" => tracking.is_broadcast = true,
            "noloop" => tracking.skips_own_writes = true,
            "redirect" => tracking.redirect = integer(words.next().ok_or(Error::SYNTAX)?)? as u64,
            "prefix" => {
                let prefix = words.next().ok_or(Error::SYNTAX)?;
                check_key(prefix)?;
                tracking.prefixes.insert(prefix.to_vec());
            }
            mode @ ("optin" | "optout") => {
                if tracking.by_default.replace(mode == "optout") == Some(mode == "optin") {
                    return Err(Error::fixed(
                        "ERR You can't use OPTIN and OPTOUT at the same time",
                    ));
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    match tracking.is_broadcast {
        false if !tracking.prefixes.is_empty() => {
            Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"))
        }
        true if tracking.by_default.is_some() => {
            Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST"))
        }
        _ => Ok(tracking),
    }
}

/// `CLIENT CACHING`, `GETREDIR` and `TRACKINGINFO`.
pub fn answer(args: Args, client: &mut Client, out: &mut Writer) -> Result<(), Error> {
    let redirect = client.tracking.as_ref().map_or(-1, |tracking| tracking.redirect as i64);
    match (Keyword::of(args.at(1)).as_str(), args.len()) {
        ("getredir", 2) => _ = out.integer(redirect),
        ("trackinginfo", 2) => describe(client.tracking.as_deref(), redirect, out),
        ("caching", 3) => {
            let tracking = client.tracking.as_mut().filter(|it| it.by_default.is_some()).ok_or(Error::fixed(
                "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
            ))?;
            tracking.caching = Some(
                match (Keyword::of(args.at(2)).as_str(), tracking.by_default) {
                    ("yes", Some(false)) => true,
                    ("no", Some(true)) => false,
                    ("yes", _) => {
                        return Err(Error::fixed(
                            "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
                        ));
                    }
                    ("no", _) => {
                        return Err(Error::fixed(
                            "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
                        ));
                    }
                    _ => return Err(Error::SYNTAX),
                },
            );
            out.ok();
        }
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}

fn describe(tracking: Option<&Tracking>, redirect: i64, out: &mut Writer) {
    let flags = tracking.map_or(vec![("off", true)], |it| {
        vec![
            ("on", true),
            ("bcast", it.is_broadcast),
            ("optin", it.by_default == Some(false)),
            ("caching-yes", it.caching == Some(true)),
            ("optout", it.by_default == Some(true)),
            ("caching-no", it.caching == Some(false)),
            ("noloop", it.skips_own_writes),
        ]
    });
    let flags = Vec::from_iter(flags.into_iter().filter(|(_, is_set)| *is_set));
    out.map(3).bulk("flags").set(flags.len());
    flags.iter().for_each(|(flag, _)| _ = out.bulk(flag));
    let prefixes = Vec::from_iter(
        tracking.filter(|it| it.is_broadcast).into_iter().flat_map(|it| &it.prefixes),
    );
    out.bulk("redirect").integer(redirect).bulk("prefixes").array(prefixes.len());
    prefixes.iter().for_each(|prefix| _ = out.bulk(prefix));
}

/// Call it before a read of these keys is sent.
pub fn note_reads<'k>(keys: impl Iterator<Item = &'k [u8]>, client: &Client) {
    if let (Some(tracking), Some((board, _))) = (&client.tracking, &client.place)
        && !tracking.is_broadcast
        && tracking.caching.or(tracking.by_default).unwrap_or(true)
    {
        board.remember(tracking.realm, keys, client.id);
    }
}

/// `CLIENT CACHING` holds for one command or transaction.
pub fn end_request(client: &mut Client) {
    client.tracking.iter_mut().for_each(|tracking| tracking.caching = None);
}

/// Tells the client of one key, or of all.
pub fn invalidate(key: Option<&[u8]>, client: &Client, out: &mut Writer) {
    if out.resp3 {
        out.push(2).bulk("invalidate");
    } else if client.only_listens() {
        out.push(3).bulk("message").bulk(CHANNEL);
    } else {
        return;
    }
    _ = match key {
        Some(key) => out.array(1).bulk(key),
        None => out.null(),
    };
}
