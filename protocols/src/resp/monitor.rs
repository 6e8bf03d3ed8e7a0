//! `MONITOR` and `SLOWLOG`, which show a tenant its own requests to this server.

use std::{fmt::Write, time::Duration};

use tidecache_api::{clock::unix_us, events::Event};

use super::{
    client::Client,
    error::{Error, integer},
    frame::{Args, Framer},
    table::Keyword,
    write::Writer,
};
use crate::board::{MAX_SLOW_ENTRIES, SlowEntry};

const MAX_MONITORS: usize = 4;
/// A monitor sees this much of a request's words together.
const MAX_MONITORED_BYTES: usize = 256 << 10;
/// The slow log keeps this many words of a request, and this much of each.
const MAX_SLOW_WORDS: usize = 32;
const MAX_SLOW_WORD_BYTES: usize = 128;

pub fn begin(client: &mut Client) -> Result<(), Error> {
    let tenant = client.tenant();
    let (board, presence) = client.place()?;
    board.change_monitors(|clients| {
        clients.monitors.retain(|(_, other)| other.id != presence.id);
        if clients.monitors.iter().filter(|(other, _)| *other == tenant).count() >= MAX_MONITORS {
            return Err(Error::saying(format_args!(
                "a tenant has a limit of {MAX_MONITORS} monitors on one server"
            )));
        }
        clients.monitors.push((tenant, presence.clone()));
        Ok(())
    })?;
    client.is_monitor = true;
    Ok(())
}

/// The request's words, without any that could be a password.
fn public_words(args: Args<'_>) -> impl Iterator<Item = &[u8]> {
    let is_secret = matches!(Keyword::of(args.at(0)).as_str(), "auth" | "hello");
    args.from(0)
        .enumerate()
        .map(move |(n, word)| if is_secret && n > 0 { b"(redacted)" } else { word })
}

/// Shows a request to the monitors of the client's tenant.
#[cold]
pub fn show(args: Args, client: &Client) {
    let Ok((board, presence)) = client.place() else { return };
    let clients = board.clients();
    let monitors =
        clients.monitors.iter().filter(|it| it.0 == client.tenant() && it.1.id != client.id);
    let monitors = Vec::from_iter(monitors.map(|(_, monitor)| monitor.mailbox.clone()));
    drop(clients);
    if monitors.is_empty() || args.len() == 0 {
        return;
    }
    let now_us = unix_us();
    let mut line = format!(
        "{}.{:06} [{} {}]",
        now_us / 1_000_000,
        now_us % 1_000_000,
        client.database,
        presence.address
    );
    let mut room = MAX_MONITORED_BYTES;
    for word in public_words(args) {
        line += " \"";
        for &byte in &word[..word.len().min(room)] {
            let _ = if byte == b'\'' {
                line.write_char('\'')
            } else {
                write!(line, "{}", byte.escape_ascii())
            };
        }
        line += "\"";
        room = room.saturating_sub(word.len());
    }
    monitors.iter().for_each(|mailbox| _ = mailbox.post(&Event::Monitored(&line)));
}

/// Requests that arrive together run together, so the entry is for the first of them.
pub fn note_slow(input: &[u8], took: Duration, client: &Client) {
    let mut framer = Framer::default();
    let (Ok((board, presence)), Ok(Some((args, _)))) =
        (client.place(), framer.next(input, input.len()))
    else {
        return;
    };
    let words = public_words(args).take(MAX_SLOW_WORDS);
    let words = words.map(|word| word[..word.len().min(MAX_SLOW_WORD_BYTES)].to_vec()).collect();
    let mut clients = board.clients();
    let history = clients.histories.entry(client.tenant()).or_default();
    history.slow.truncate(MAX_SLOW_ENTRIES - 1);
    history.slow.push_front(SlowEntry {
        id: history.slow_count,
        unix_seconds: unix_us() / 1_000_000,
        took,
        words,
        address: presence.address,
        name: client.name.clone(),
    });
    history.slow_count += 1;
}

pub fn slow_log(args: Args, client: &Client, out: &mut Writer) -> Result<(), Error> {
    let mut clients = client.place()?.0.clients();
    let entries = &mut clients.histories.entry(client.tenant()).or_default().slow;
    match (Keyword::of(args.at(1)).as_str(), args.len()) {
        ("len", 2) => _ = out.integer(entries.len()),
        ("reset", 2) => {
            entries.clear();
            out.ok();
        }
        ("get", 2 | 3) => {
            let most = if args.len() == 3 { integer(args.at(2))? as usize } else { 10 };
            out.array(entries.len().min(most));
            for entry in entries.iter().take(most) {
                out.array(6).integer(entry.id).integer(entry.unix_seconds);
                out.integer(entry.took.as_micros()).array(entry.words.len());
                entry.words.iter().for_each(|word| _ = out.bulk(word));
                out.bulk(entry.address.to_string()).bulk(&*entry.name);
            }
        }
        _ => return Err(Error::unknown_subcommand(args)),
    }
    Ok(())
}
