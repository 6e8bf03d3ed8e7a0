//! The commands, with what `COMMAND` says of each.

use super::frame::Args;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    None,
    First,
    All,
    /// Keys and values by turns.
    Pairs,
}

pub struct Spec {
    pub verb: Verb,
    pub name: &'static str,
    /// The number of words, or its negative if that is a minimum.
    pub arity: i32,
    pub keys: Keys,
    pub flag: &'static str,
}

macro_rules! table {
    ($($verb:ident $name:literal $arity:literal $keys:ident $flag:literal,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Verb { $($verb,)* }

        pub const SPECS: &[Spec] = &[
            $(Spec { verb: Verb::$verb, name: $name, arity: $arity, keys: Keys::$keys, flag: $flag },)*
        ];

        #[inline]
        fn verb_named(lower_case: &str) -> Option<Verb> {
            match lower_case {
                $($name => Some(Verb::$verb),)*
                _ => None,
            }
        }
    };
}

table! {
    Get "get" 2 First "readonly",
    Set "set" -3 First "write",
    SetNx "setnx" 3 First "write",
    SetEx "setex" 4 First "write",
    PSetEx "psetex" 4 First "write",
    GetSet "getset" 3 First "write",
    GetDel "getdel" 2 First "write",
    GetEx "getex" -2 First "write",
    MGet "mget" -2 All "readonly",
    MSet "mset" -3 Pairs "write",
    Del "del" -2 All "write",
    Unlink "unlink" -2 All "write",
    Exists "exists" -2 All "readonly",
    Touch "touch" -2 All "readonly",
    Expire "expire" -3 First "write",
    PExpire "pexpire" -3 First "write",
    ExpireAt "expireat" -3 First "write",
    PExpireAt "pexpireat" -3 First "write",
    Persist "persist" 2 First "write",
    Ttl "ttl" 2 First "readonly",
    PTtl "pttl" 2 First "readonly",
    ExpireTime "expiretime" 2 First "readonly",
    PExpireTime "pexpiretime" 2 First "readonly",
    Incr "incr" 2 First "write",
    Decr "decr" 2 First "write",
    IncrBy "incrby" 3 First "write",
    DecrBy "decrby" 3 First "write",
    IncrByFloat "incrbyfloat" 3 First "write",
    Append "append" 3 First "write",
    StrLen "strlen" 2 First "readonly",
    Type "type" 2 First "readonly",
    Scan "scan" -2 None "readonly",
    DbSize "dbsize" 1 None "readonly",
    FlushDb "flushdb" -1 None "write",
    FlushAll "flushall" -1 None "write",
    Multi "multi" 1 None "fast",
    Exec "exec" 1 None "noscript",
    Discard "discard" 1 None "fast",
    Hello "hello" -1 None "fast",
    Auth "auth" -2 None "fast",
    Ping "ping" -1 None "fast",
    Echo "echo" 2 None "fast",
    Select "select" 2 None "fast",
    Client "client" -2 None "noscript",
    Reset "reset" 1 None "fast",
    Quit "quit" -1 None "fast",
    Command "command" -1 None "loading",
    Info "info" -1 None "loading",
    Config "config" -2 None "admin",
    Cluster "cluster" -2 None "loading",
    ReadOnly "readonly" 1 None "fast",
    ReadWrite "readwrite" 1 None "fast",
    Asking "asking" 1 None "fast",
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

impl Spec {
    #[inline]
    pub fn named(name: &[u8]) -> Option<&'static Self> {
        let verb = match name {
            b"GET" | b"get" => Verb::Get,
            b"SET" | b"set" => Verb::Set,
            _ => verb_named(Keyword::of(name).as_str())?,
        };
        Some(&SPECS[verb as usize])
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
        let (most, step) = match self.keys {
            Keys::None => (0, 1),
            Keys::First => (1, 1),
            Keys::All => (usize::MAX, 1),
            Keys::Pairs => (usize::MAX, 2),
        };
        args.from(1).step_by(step).take(most)
    }
}
