//! Copies a batch of keys. A collection goes page by page, so a large one stalls neither server.

use std::time::{Duration, Instant};

use redis::{Cmd, Connection, RedisResult, Value, cmd, from_redis_value};

const PAGE_MEMBERS: u64 = 500;

#[derive(Default, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub copied: u64,
    /// What the cluster has may be newer, so it stays.
    pub already_there: u64,
    pub expired: u64,
    pub unsupported: u64,
    pub failed: u64,
    #[serde(skip)]
    pub first_failure: Option<String>,
}

/// For each type, the commands that read a page, add its members, and count them.
const TYPES: [(&str, [&str; 3]); 5] = [
    ("string", ["GET", "SET", "EXISTS"]),
    ("hash", ["HSCAN", "HSET", "HLEN"]),
    ("set", ["SSCAN", "SADD", "SCARD"]),
    ("zset", ["ZSCAN", "ZADD", "ZCARD"]),
    ("list", ["LRANGE", "RPUSH", "LLEN"]),
];

/// One key that is being copied.
struct Copy<'a> {
    key: &'a [u8],
    verbs: [&'static str; 3],
    expires_at: Option<Instant>,
    /// A scan's cursor, or a list's index. It is `None` after the last page.
    cursor: Option<u64>,
    members: i64,
}

impl Counts {
    fn fail(&mut self, key: &[u8], reason: impl std::fmt::Display) {
        self.failed += 1;
        self.first_failure.get_or_insert_with(|| {
            format!("{}: {reason}", key[..key.len().min(100)].escape_ascii())
        });
    }
}

/// Sends the commands together. An error in one of them is its reply.
fn ask(
    connection: &mut Connection,
    commands: impl IntoIterator<Item = Cmd>,
) -> RedisResult<Vec<Value>> {
    let packed = Vec::from_iter(commands.into_iter().map(|command| command.get_packed_command()));
    if packed.is_empty() {
        return Ok(Vec::new());
    }
    connection.send_packed_command(&packed.concat())?;
    packed.iter().map(|_| connection.recv_response()).collect()
}

fn on(verb: &str, key: &[u8]) -> Cmd {
    let mut command = cmd(verb);
    command.arg(key);
    command
}

fn read<T: redis::FromRedisValue>(reply: Value) -> RedisResult<T> {
    Ok(from_redis_value(reply.extract_error()?)?)
}

pub fn batch(
    keys: &[Vec<u8>],
    from: &mut Connection,
    to: &mut Connection,
    counts: &mut Counts,
) -> RedisResult<()> {
    let asked_at = Instant::now();
    let mut about =
        ask(from, keys.iter().flat_map(|key| [on("TYPE", key), on("PTTL", key)]))?.into_iter();
    let present = ask(to, keys.iter().map(|key| on("EXISTS", key)))?;
    let mut copies = Vec::new();
    for (key, is_present) in keys.iter().zip(present) {
        let all = Value::Array(about.by_ref().take(2).chain([is_present]).collect());
        match read::<(String, i64, bool)>(all) {
            Err(error) => counts.fail(key, error),
            Ok((_, -2, _)) => counts.expired += 1,
            Ok((.., true)) => counts.already_there += 1,
            Ok((kind, ttl_ms, _)) => match TYPES.iter().find(|(name, _)| *name == kind) {
                Some(&(_, verbs)) => {
                    let expires_at = u64::try_from(ttl_ms)
                        .ok()
                        .and_then(|it| asked_at.checked_add(Duration::from_millis(it)));
                    copies.push(Copy { key, verbs, expires_at, cursor: Some(0), members: 0 });
                }
                None => counts.unsupported += 1,
            },
        }
    }
    while !copies.is_empty() {
        let pages = ask(from, copies.iter().map(Copy::next_page))?;
        let writes =
            Vec::from_iter(copies.iter_mut().zip(pages).map(|(copy, page)| copy.writes(page)));
        let mut replies = ask(to, writes.iter().flatten().flatten().cloned())?.into_iter();
        let mut partial = Vec::new();
        let mut writes = writes.into_iter();
        copies.retain_mut(|copy| {
            let written =
                writes.next().unwrap_or(Ok(Vec::new())).map_err(|error| error.to_string());
            let written =
                written.and_then(|sent| copy.check(replies.by_ref().take(sent.len()).collect()));
            match written {
                Ok(()) if copy.cursor.is_some() => return true,
                Ok(()) if copy.members == 0 => counts.expired += 1,
                Ok(()) => counts.copied += 1,
                Err(reason) => {
                    counts.fail(copy.key, reason);
                    partial.extend((copy.verbs[0] != "GET").then(|| on("DEL", copy.key)));
                }
            }
            false
        });
        ask(to, partial)?;
    }
    Ok(())
}

impl Copy<'_> {
    fn next_page(&self) -> Cmd {
        let mut command = on(self.verbs[0], self.key);
        let cursor = self.cursor.unwrap_or(0);
        match self.verbs[0] {
            "GET" => &mut command,
            "LRANGE" => command.arg(cursor).arg(cursor + PAGE_MEMBERS - 1),
            _ => command.arg(cursor).arg("COUNT").arg(PAGE_MEMBERS),
        };
        command
    }

    /// The commands that store a page. For a collection, the second counts its members.
    fn writes(&mut self, page: Value) -> RedisResult<Vec<Cmd>> {
        let [reads, adds, counts] = self.verbs;
        let ttl_ms = self
            .expires_at
            .map(|at| at.saturating_duration_since(Instant::now()).as_millis().max(1) as u64);
        let mut add = on(adds, self.key);
        let (next, mut words): (u64, Vec<Vec<u8>>) = match reads {
            "GET" => (0, Vec::from_iter(read::<Option<Vec<u8>>>(page)?)),
            "LRANGE" => {
                let words: Vec<_> = read(page)?;
                let is_full = words.len() as u64 == PAGE_MEMBERS;
                (if is_full { self.cursor.unwrap_or(0) + PAGE_MEMBERS } else { 0 }, words)
            }
            _ => read(page)?,
        };
        self.cursor = Some(next).filter(|&next| next != 0);
        if words.is_empty() {
            return Ok(Vec::new());
        }
        if reads == "ZSCAN" {
            words.chunks_mut(2).for_each(<[_]>::reverse);
        }
        words.iter().for_each(|word| _ = add.arg(&word[..]));
        if reads == "GET" {
            add.arg("NX").arg(ttl_ms.map(|ttl_ms| ("PX", ttl_ms)));
            return Ok(vec![add]);
        }
        let expire = ttl_ms.map(|ttl_ms| on("PEXPIRE", self.key).arg(ttl_ms).clone());
        Ok([add, on(counts, self.key)].into_iter().chain(expire).collect())
    }

    /// Takes the replies to [`Self::writes`]. A part of a collection must not pass for the whole.
    fn check(&mut self, replies: Vec<Value>) -> Result<(), String> {
        let replies = Value::Array(replies).extract_error().map_err(|error| error.to_string())?;
        let (added, length) = match replies.as_sequence().unwrap_or_default() {
            [] => return Ok(()),
            [Value::Int(length), Value::Int(_), ..] if self.verbs[0] == "LRANGE" => {
                (1, *length.max(&1))
            }
            [Value::Int(added), Value::Int(length), ..] => (*added, *length),
            _ => (1, 1),
        };
        let is_whole = length >= self.members + added;
        self.members = length;
        is_whole
            .then_some(())
            .ok_or_else(|| "it was evicted or expired while it was copied".to_owned())
    }
}
