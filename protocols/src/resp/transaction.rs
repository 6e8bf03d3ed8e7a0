//! `MULTI` and `WATCH`.

use tidecache_api::{
    command::{Action, Read, Seen},
    limits::MAX_BATCH_OPERATIONS,
    reply::Reply,
};

use super::{
    error::{Error, check_key},
    frame::Args,
    group::Group,
    shape::{Shape, Tally},
};
use crate::{Host, script::Plan};

/// No entry is ever in this state, so a transaction that watches for it is aborted.
const UNKNOWN: Seen = Seen { version: u64::MAX, expires_at_ms: 0 };

/// The commands since `MULTI`.
#[derive(Default)]
pub struct Transaction {
    pub group: Group,
    pub requests: usize,
    pub is_spoilt: bool,
    /// For a client that tracks its reads, the keys that the commands read.
    pub reads: Vec<Vec<u8>>,
}

/// The keys that the client watches, each as it then was.
#[derive(Default)]
pub struct Watches {
    keys: Vec<(Vec<u8>, Seen)>,
    bytes: usize,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(
        &mut self,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<(), Error> {
        args.from(1).try_for_each(check_key)?;
        if self.keys.len() + args.len() - 1 > MAX_BATCH_OPERATIONS {
            return Err(Error::saying(format_args!(
                "WATCH has a limit of {MAX_BATCH_OPERATIONS} keys"
            )));
        }
        let first = self.keys.first().map(|(key, _)| &key[..]);
        Group::default().admit(first.into_iter().chain(args.from(1)), host)?;
        for place in 1..args.len() {
            let key = args.at(place);
            let tally = if place + 1 < args.len() { Tally::More } else { Tally::EndWithOk };
            plan.run(key, Action::Read(Read::PEEK), Shape::Watch(self.keys.len() as u32, tally));
            self.keys.push((key.to_vec(), UNKNOWN));
            self.bytes += key.len() + size_of::<(Vec<u8>, Seen)>();
        }
        Ok(())
    }

    /// Takes the reply for one key. If that is a failure, `EXEC` will run nothing.
    pub fn note(&mut self, place: u32, reply: &Reply) {
        let Some((_, seen)) = self.keys.get_mut(place as usize) else { return };
        *seen = match reply {
            Reply::Found(it) => {
                Seen { version: it.item.version, expires_at_ms: it.item.expires_at_ms }
            }
            Reply::Miss => Seen::default(),
            _ => UNKNOWN,
        };
    }

    /// A transaction runs in one database, so it cannot check keys that were watched in another.
    pub fn spoil(&mut self) {
        self.keys.iter_mut().for_each(|(_, seen)| *seen = UNKNOWN);
    }

    /// A transaction that begins by checking the keys.
    pub fn begin(&self) -> Transaction {
        let mut transaction = Transaction::default();
        transaction.group.note_slots(self.keys.iter().map(|(key, _)| &key[..]));
        for (key, seen) in &self.keys {
            transaction.group.add(|plan| plan.run(key, Action::Watched(*seen), Shape::Hidden));
        }
        transaction
    }
}
