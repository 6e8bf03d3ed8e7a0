//! The commands, with what `COMMAND` says of each.

use tidecache_api::number;

use super::frame::Args;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    None,
    First,
    All,
    /// Keys and values by turns.
    Pairs,
    /// The word after a subcommand.
    Second,
    Two,
    FromSecond,
    /// A number, and then so many keys.
    Counted,
    FirstAndCounted,
    AfterScript,
}

/// Who carries a command out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The session translates it to actions, which gRPC and memcached share.
    Actions,
    /// The cohort of its one key reads it and writes the reply.
    Request,
    /// Whoever runs its transaction makes it of other commands.
    Compound,
    Server,
}

pub struct Spec {
    pub verb: Verb,
    pub name: &'static str,
    /// The number of words, or its negative if that is a minimum.
    pub arity: i32,
    pub keys: Keys,
    pub route: Route,
    pub is_read: bool,
    pub flag: &'static str,
}

macro_rules! table {
    ($($verb:ident $name:literal $arity:literal $keys:ident $route:ident $flag:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Verb { $($verb,)* }

        pub const SPECS: &[Spec] = &[
            $(Spec { verb: Verb::$verb, name: $name, arity: $arity, keys: Keys::$keys,
                route: Route::$route, is_read: matches!($flag.as_bytes(), b"readonly"), flag: $flag },)*
        ];
    };
}

// A command's place is its number on the hop, so add only at the end. Clients cannot name the two
// that are in capitals.
table! {
    Get "get" 2 First Actions "readonly",
    Set "set" -3 First Actions "write",
    SetNx "setnx" 3 First Actions "write",
    SetEx "setex" 4 First Actions "write",
    PSetEx "psetex" 4 First Actions "write",
    GetSet "getset" 3 First Actions "write",
    GetDel "getdel" 2 First Actions "write",
    GetEx "getex" -2 First Actions "write",
    MGet "mget" -2 All Actions "readonly",
    MSet "mset" -3 Pairs Actions "write",
    Del "del" -2 All Actions "write",
    Unlink "unlink" -2 All Actions "write",
    Exists "exists" -2 All Actions "readonly",
    Touch "touch" -2 All Actions "readonly",
    Expire "expire" -3 First Actions "write",
    PExpire "pexpire" -3 First Actions "write",
    ExpireAt "expireat" -3 First Actions "write",
    PExpireAt "pexpireat" -3 First Actions "write",
    Persist "persist" 2 First Actions "write",
    Ttl "ttl" 2 First Actions "readonly",
    PTtl "pttl" 2 First Actions "readonly",
    ExpireTime "expiretime" 2 First Actions "readonly",
    PExpireTime "pexpiretime" 2 First Actions "readonly",
    Incr "incr" 2 First Actions "write",
    Decr "decr" 2 First Actions "write",
    IncrBy "incrby" 3 First Actions "write",
    DecrBy "decrby" 3 First Actions "write",
    IncrByFloat "incrbyfloat" 3 First Actions "write",
    Append "append" 3 First Actions "write",
    StrLen "strlen" 2 First Actions "readonly",
    Type "type" 2 First Actions "readonly",
    Scan "scan" -2 None Server "readonly",
    DbSize "dbsize" 1 None Server "readonly",
    FlushDb "flushdb" -1 None Server "write",
    FlushAll "flushall" -1 None Server "write",
    Multi "multi" 1 None Server "fast",
    Exec "exec" 1 None Server "noscript",
    Discard "discard" 1 None Server "fast",
    Hello "hello" -1 None Server "fast",
    Auth "auth" -2 None Server "fast",
    Ping "ping" -1 None Server "fast",
    Echo "echo" 2 None Server "fast",
    Select "select" 2 None Server "fast",
    Client "client" -2 None Server "noscript",
    Reset "reset" 1 None Server "fast",
    Quit "quit" -1 None Server "fast",
    Command "command" -1 None Server "loading",
    Info "info" -1 None Server "loading",
    Config "config" -2 None Server "admin",
    Cluster "cluster" -2 None Server "loading",
    ReadOnly "readonly" 1 None Server "fast",
    ReadWrite "readwrite" 1 None Server "fast",
    Asking "asking" 1 None Server "fast",

    Watch "watch" -2 All Server "fast",
    Unwatch "unwatch" 1 None Server "fast",
    Keys "keys" 2 None Server "readonly",
    Time "time" 1 None Server "fast",
    Monitor "monitor" 1 None Server "admin",
    SlowLog "slowlog" -2 None Server "admin",
    Script "script" -2 None Server "noscript",

    Subscribe "subscribe" -2 None Server "pubsub",
    PSubscribe "psubscribe" -2 None Server "pubsub",
    SSubscribe "ssubscribe" -2 All Server "pubsub",
    Unsubscribe "unsubscribe" -1 None Server "pubsub",
    PUnsubscribe "punsubscribe" -1 None Server "pubsub",
    SUnsubscribe "sunsubscribe" -1 All Server "pubsub",
    PubSub "pubsub" -2 None Server "pubsub",
    Publish "publish" 3 None Actions "pubsub",
    SPublish "spublish" 3 First Actions "pubsub",

    Object "object" -2 Second Request "readonly",
    Memory "memory" -2 Second Request "readonly",
    Export "EXPORT" 2 First Request "readonly",
    Import "IMPORT" 3 First Request "write",

    GetRange "getrange" 4 First Request "readonly",
    SubStr "substr" 4 First Request "readonly",
    SetRange "setrange" 4 First Request "write",
    GetBit "getbit" 3 First Request "readonly",
    SetBit "setbit" 4 First Request "write",
    BitCount "bitcount" -2 First Request "readonly",
    BitPos "bitpos" -3 First Request "readonly",
    BitField "bitfield" -2 First Request "write",
    BitFieldRo "bitfield_ro" -2 First Request "readonly",

    HSet "hset" -4 First Request "write",
    HSetNx "hsetnx" 4 First Request "write",
    HMSet "hmset" -4 First Request "write",
    HGet "hget" 3 First Request "readonly",
    HMGet "hmget" -3 First Request "readonly",
    HDel "hdel" -3 First Request "write",
    HLen "hlen" 2 First Request "readonly",
    HStrLen "hstrlen" 3 First Request "readonly",
    HExists "hexists" 3 First Request "readonly",
    HKeys "hkeys" 2 First Request "readonly",
    HVals "hvals" 2 First Request "readonly",
    HGetAll "hgetall" 2 First Request "readonly",
    HIncrBy "hincrby" 4 First Request "write",
    HIncrByFloat "hincrbyfloat" 4 First Request "write",
    HRandField "hrandfield" -2 First Request "readonly",
    HScan "hscan" -3 First Request "readonly",

    SAdd "sadd" -3 First Request "write",
    SRem "srem" -3 First Request "write",
    SCard "scard" 2 First Request "readonly",
    SIsMember "sismember" 3 First Request "readonly",
    SMIsMember "smismember" -3 First Request "readonly",
    SMembers "smembers" 2 First Request "readonly",
    SPop "spop" -2 First Request "write",
    SRandMember "srandmember" -2 First Request "readonly",
    SScan "sscan" -3 First Request "readonly",

    ZAdd "zadd" -4 First Request "write",
    ZIncrBy "zincrby" 4 First Request "write",
    ZRem "zrem" -3 First Request "write",
    ZCard "zcard" 2 First Request "readonly",
    ZScore "zscore" 3 First Request "readonly",
    ZMScore "zmscore" -3 First Request "readonly",
    ZCount "zcount" 4 First Request "readonly",
    ZLexCount "zlexcount" 4 First Request "readonly",
    ZRank "zrank" -3 First Request "readonly",
    ZRevRank "zrevrank" -3 First Request "readonly",
    ZRange "zrange" -4 First Request "readonly",
    ZRevRange "zrevrange" -4 First Request "readonly",
    ZRangeByScore "zrangebyscore" -4 First Request "readonly",
    ZRevRangeByScore "zrevrangebyscore" -4 First Request "readonly",
    ZRangeByLex "zrangebylex" -4 First Request "readonly",
    ZRevRangeByLex "zrevrangebylex" -4 First Request "readonly",
    ZRemRangeByRank "zremrangebyrank" 4 First Request "write",
    ZRemRangeByScore "zremrangebyscore" 4 First Request "write",
    ZRemRangeByLex "zremrangebylex" 4 First Request "write",
    ZPopMin "zpopmin" -2 First Request "write",
    ZPopMax "zpopmax" -2 First Request "write",
    ZRandMember "zrandmember" -2 First Request "readonly",
    ZScan "zscan" -3 First Request "readonly",

    LPush "lpush" -3 First Request "write",
    RPush "rpush" -3 First Request "write",
    LPushX "lpushx" -3 First Request "write",
    RPushX "rpushx" -3 First Request "write",
    LPop "lpop" -2 First Request "write",
    RPop "rpop" -2 First Request "write",
    LLen "llen" 2 First Request "readonly",
    LIndex "lindex" 3 First Request "readonly",
    LSet "lset" 4 First Request "write",
    LRange "lrange" 4 First Request "readonly",
    LTrim "ltrim" 4 First Request "write",
    LRem "lrem" 4 First Request "write",
    LInsert "linsert" 5 First Request "write",
    LPos "lpos" -3 First Request "readonly",

    Rename "rename" 3 Two Compound "write",
    RenameNx "renamenx" 3 Two Compound "write",
    Copy "copy" -3 Two Compound "write",
    MSetNx "msetnx" -3 Pairs Compound "write",
    BitOp "bitop" -4 FromSecond Compound "write",

    SMove "smove" 4 Two Compound "write",
    SInter "sinter" -2 All Compound "readonly",
    SUnion "sunion" -2 All Compound "readonly",
    SDiff "sdiff" -2 All Compound "readonly",
    SInterStore "sinterstore" -3 All Compound "write",
    SUnionStore "sunionstore" -3 All Compound "write",
    SDiffStore "sdiffstore" -3 All Compound "write",
    SInterCard "sintercard" -3 Counted Compound "readonly",

    ZUnion "zunion" -3 Counted Compound "readonly",
    ZInter "zinter" -3 Counted Compound "readonly",
    ZDiff "zdiff" -3 Counted Compound "readonly",
    ZUnionStore "zunionstore" -4 FirstAndCounted Compound "write",
    ZInterStore "zinterstore" -4 FirstAndCounted Compound "write",
    ZDiffStore "zdiffstore" -4 FirstAndCounted Compound "write",
    ZRangeStore "zrangestore" -5 Two Compound "write",
    ZMPop "zmpop" -4 Counted Compound "write",

    RPopLPush "rpoplpush" 3 Two Compound "write",
    LMove "lmove" 5 Two Compound "write",
    LMPop "lmpop" -4 Counted Compound "write",

    Eval "eval" -3 AfterScript Compound "write",
    EvalSha "evalsha" -3 AfterScript Compound "write",
    EvalRo "eval_ro" -3 AfterScript Compound "readonly",
    EvalShaRo "evalsha_ro" -3 AfterScript Compound "readonly",
}

/// A hash table of the names that clients can use, with linear probing. A cell has a command's
/// number, or `u8::MAX` if it is empty.
static BY_NAME: [u8; NAME_CELLS] = {
    assert!(SPECS.len() < u8::MAX as usize);
    let mut cells = [u8::MAX; NAME_CELLS];
    let mut number = 0;
    while number < SPECS.len() {
        let name = SPECS[number].name.as_bytes();
        let mut cell = first_cell(name);
        while cells[cell] != u8::MAX {
            cell = (cell + 1) % NAME_CELLS;
        }
        if name[0].is_ascii_lowercase() {
            cells[cell] = number as u8;
        }
        number += 1;
    }
    cells
};
const NAME_CELLS: usize = 1024;

/// Where the search for a name begins, in whichever case it is spelt.
#[inline]
const fn first_cell(name: &[u8]) -> usize {
    let [first, second, .., last] = *name else { return 0 };
    let letters = u32::from_le_bytes([first, second, name[name.len() / 2], last]) | 0x2020_2020;
    let hash = letters.wrapping_add(name.len() as u32).wrapping_mul(0x9e37_79b1);
    (hash >> (u32::BITS - NAME_CELLS.ilog2())) as usize
}

/// A word in lower case, for matching. One that is too long to be a keyword is empty.
pub struct Keyword([u8; 24], usize);

impl Keyword {
    #[inline]
    pub fn of(word: &[u8]) -> Self {
        let mut lower = [0; 24];
        let fits = word.len() <= lower.len();
        lower.iter_mut().zip(word).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        Self(lower, if fits { word.len() } else { 0 })
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0[..self.1]).unwrap_or_default()
    }
}

impl Verb {
    /// The verb of an `Action::Request` or an `Action::Compound`.
    #[inline]
    pub fn numbered(number: u16) -> Option<Self> {
        SPECS.get(usize::from(number)).map(|spec| spec.verb)
    }

    #[inline]
    pub(super) fn spec(self) -> &'static Spec {
        &SPECS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.spec().name
    }

    /// Whether it may have so many words, its name included.
    #[inline]
    pub fn takes(self, words: usize) -> bool {
        self.spec().takes(words)
    }
}

impl Spec {
    /// The commands that clients can name.
    pub fn public() -> impl Iterator<Item = &'static Self> + Clone {
        SPECS.iter().filter(|spec| !matches!(spec.verb, Verb::Export | Verb::Import))
    }

    #[inline]
    pub fn named(name: &[u8]) -> Option<&'static Self> {
        match name {
            b"GET" | b"get" => return Some(Verb::Get.spec()),
            b"SET" | b"set" => return Some(Verb::Set.spec()),
            _ => {}
        }
        let mut cell = first_cell(name);
        loop {
            let spec = SPECS.get(usize::from(BY_NAME[cell]))?;
            if spec.name.as_bytes().eq_ignore_ascii_case(name) {
                return Some(spec);
            }
            cell = (cell + 1) % NAME_CELLS;
        }
    }

    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        if self.arity < 0 {
            words >= self.arity.unsigned_abs() as usize
        } else {
            words == self.arity as usize
        }
    }

    #[inline]
    pub fn keys_of<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let count_at = |place| number::integer(args.at(place)).unwrap_or(0).max(0) as usize;
        let (first, most, step) = match self.keys {
            Keys::None => (1, 0, 1),
            Keys::First => (1, 1, 1),
            Keys::Second => (2, 1, 1),
            Keys::Two => (1, 2, 1),
            Keys::All => (1, usize::MAX, 1),
            Keys::FromSecond => (2, usize::MAX, 1),
            Keys::Pairs => (1, usize::MAX, 2),
            Keys::Counted => (2, count_at(1), 1),
            Keys::FirstAndCounted | Keys::AfterScript => (3, count_at(2), 1),
        };
        let target = (self.keys == Keys::FirstAndCounted).then(|| args.at(1));
        target.into_iter().chain(args.from(first).step_by(step).take(most))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_command_is_found_in_either_case_and_no_other_is() {
        let verb = |name: &str| Spec::named(name.as_bytes()).map(|spec| spec.verb);
        for spec in Spec::public() {
            assert_eq!([verb(spec.name), verb(&spec.name.to_uppercase())], [Some(spec.verb); 2]);
        }
        assert_eq!(["EXPORT", "import", "", "h", "hsetx", "eval\x7fro"].map(verb), [None; 6]);
    }
}
