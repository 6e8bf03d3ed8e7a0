//! The names of what is stored, below a bucket's root on each origin.
//!
//! They use a few characters that every store takes, and have no component of over 255 bytes.
//! Manifests sort by key and then newest first, and a name says all that a listing needs.

use super::{Id, manifest::Manifest, piece::Stripe};

/// Ends the part of a name that is looked up. It sorts before every other character in use.
pub const STOP: char = '!';
/// Sorts after every character in use.
const LAST: char = '~';
/// The rest of a longer key is replaced by a hash of all of it.
const SPELT_KEY_BYTES: usize = 320;
const KEY_BYTES_PER_COMPONENT: usize = 64;

pub const CHUNKS: &str = "c/";
pub const MARKS: &str = "marks-v1/";

/// The root of a bucket.
pub fn root(bucket: &str) -> String {
    format!("tidecache-v1/{bucket}/")
}

pub fn piece(id: Id) -> String {
    format!("{CHUNKS}{id}{STOP}")
}

pub fn chunk(stripe: &Stripe, index: usize) -> String {
    format!("{}{:08x}.{index:02}-{:02}", piece(stripe.piece), stripe.number, stripe.chunk_count())
}

/// A chunk's piece, its stripe's number, its index, and how many chunks the stripe has.
pub fn parse_chunk(name: &str) -> Option<(Id, u32, u8, u8)> {
    let (piece, rest) = name.strip_prefix(CHUNKS)?.split_once(STOP)?;
    let (number, rest) = rest.split_once('.')?;
    let (index, count) = rest.split_once('-')?;
    let number = u32::from_str_radix(number, 16).ok()?;
    Some((piece.parse().ok()?, number, index.parse().ok()?, count.parse().ok()?))
}

/// What [`crate::marks`] stores.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Filled,
    Floor(Id),
}

impl Mark {
    /// `Filled` sorts first, and then the highest floor.
    pub fn name(self) -> String {
        match self {
            Self::Filled => format!("{MARKS}filled"),
            Self::Floor(floor) => format!("{MARKS}floor-{}", Id(!floor.0)),
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        match name.strip_prefix(MARKS)? {
            "filled" => Some(Self::Filled),
            other => Some(Self::Floor(Id(!other.strip_prefix("floor-")?.parse::<Id>().ok()?.0))),
        }
    }

    pub fn floor(self) -> Option<Id> {
        if let Self::Floor(floor) = self { Some(floor) } else { None }
    }
}

/// A set of keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    Objects,
    /// Multipart uploads in progress, and their parts.
    Uploads,
}

impl Space {
    fn root(self) -> &'static str {
        match self {
            Self::Objects => "m/",
            Self::Uploads => "u/",
        }
    }

    /// How the names start of all keys that start like this, and perhaps of some others.
    pub(crate) fn prefix(self, text: &str) -> String {
        let spelt = &text.as_bytes()[..text.len().min(SPELT_KEY_BYTES)];
        spelt.chunks(KEY_BYTES_PER_COMPONENT).fold(self.root().to_owned(), |name, bytes| {
            name + &hex::encode(bytes)
                + if bytes.len() == KEY_BYTES_PER_COMPONENT { "/" } else { "" }
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub space: Space,
    pub name: String,
}

impl Key {
    /// How the names of its manifests start.
    pub(crate) fn stem(&self) -> String {
        let spelt = self.space.prefix(&self.name);
        if self.name.len() <= SPELT_KEY_BYTES {
            return format!("{spelt}{STOP}");
        }
        format!("{spelt}-{:032x}{STOP}", xxhash_rust::xxh3::xxh3_128(self.name.as_bytes()))
    }
}

/// What a name says of an object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Summary {
    pub size: u64,
    pub etag: String,
}

pub fn manifest(space: Space, manifest: &Manifest) -> String {
    let stem = Key { space, name: manifest.key.clone() }.stem();
    match (Id(!manifest.version.0), manifest.summary()) {
        (order, Some(Summary { size, etag })) => format!("{stem}{order}.{size}_{etag}"),
        (order, None) => format!("{stem}{order}.deleted"),
    }
}

/// A manifest's name, taken apart.
pub struct ManifestName<'a> {
    /// The key's stem, as [`Key::stem`] gives it.
    pub stem: &'a str,
    pub version: Id,
    /// `None` for a tombstone.
    pub summary: Option<Summary>,
}

impl<'a> ManifestName<'a> {
    pub fn parse(name: &'a str) -> Option<Self> {
        let (stem, rest) = name.split_at(name.find(STOP)? + 1);
        let (order, rest) = rest.split_once('.')?;
        let summary = match rest.split_once('_') {
            Some((size, etag)) => Some(Summary { size: size.parse().ok()?, etag: etag.to_owned() }),
            None => (rest == "deleted").then_some(None)?,
        };
        Some(Self { stem, version: Id(!order.parse::<Id>().ok()?.0), summary })
    }

    /// For a key that is too long to be spelt out, what its name shares with others like it.
    pub fn group(&self) -> Option<&'a str> {
        self.stem.split_once('-').map(|(spelt, _)| spelt)
    }

    /// The key, if the name spells it out.
    pub fn key(&self) -> Option<String> {
        let digits = self.stem.split_once('/')?.1.replace(['/', STOP], "");
        String::from_utf8(hex::decode(digits).ok()?).ok()
    }
}

/// Where a listing goes on. Around very long keys, it may repeat some that come earlier.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub(crate) String);

impl Cursor {
    pub fn after_key(space: Space, key: &str) -> Self {
        Self::after_stem(&format!("{}{STOP}", space.prefix(key)))
    }

    /// The cursor after every key that starts like this.
    pub fn after_prefix(space: Space, prefix: &str) -> Self {
        match prefix.len() > SPELT_KEY_BYTES {
            true => Self::after_key(space, prefix),
            false => Self::after_stem(&space.prefix(prefix)),
        }
    }

    pub(crate) fn after_stem(stem: &str) -> Self {
        Self(format!("{stem}{LAST}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(key: &str, version: u128) -> String {
        let etag = format!("{}-10000", "f".repeat(32));
        let stored =
            Manifest { key: key.into(), version: Id(version), etag, ..Manifest::default() };
        manifest(Space::Objects, &stored)
    }

    #[test]
    fn names_sort_by_key_and_then_newest_first() {
        let a = |count| "a".repeat(count);
        let keys = [
            "\0".into(),
            "/../".into(),
            a(1),
            a(63),
            a(64),
            a(65),
            a(320),
            "a~".into(),
            "é".into(),
        ];
        let names: Vec<_> = keys.iter().flat_map(|key| [name(key, 2), name(key, 1)]).collect();
        assert!(names.is_sorted());
        for (key, names) in keys.iter().zip(names.chunks(2)) {
            let parsed = ManifestName::parse(&names[0]).unwrap();
            assert_eq!((parsed.key().as_ref(), parsed.version), (Some(key), Id(2)));
            assert!(names[1] < Cursor::after_key(Space::Objects, key).0);
        }
    }

    #[test]
    fn every_key_gives_a_name_that_a_store_takes() {
        for length in 1..=1024 {
            let name = name(&"k".repeat(length), 1);
            // A size has up to 13 more digits, and the origin's prefix and the root come first.
            assert!(
                name.len() + 13 <= 1024 - 129 - 77
                    && name.split('/').all(|part| part.len() + 13 <= 255)
            );
            assert_eq!(ManifestName::parse(&name).unwrap().group().is_some(), length > 320);
        }
    }
}
