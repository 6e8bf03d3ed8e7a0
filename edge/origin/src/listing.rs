//! Pages of keys, as a store lists them.

use crate::Info;

#[derive(Debug, Clone, Copy, Default)]
pub struct Query<'a> {
    pub prefix: &'a str,
    /// An empty delimiter stands for none.
    pub delimiter: &'a str,
    pub after: &'a str,
    pub most: usize,
}

impl Query<'_> {
    /// What a key is rolled up into.
    pub fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let rest = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(self.delimiter)? + self.delimiter.len()])
    }

    /// The key or common prefix under which a key is listed, unless the query leaves it out.
    pub fn name_for<'k>(&self, key: &'k str) -> Option<&'k str> {
        Some(self.common_prefix(key).unwrap_or(key))
            .filter(|&name| key.starts_with(self.prefix) && name > self.after)
    }
}

/// A key with its info, or a common prefix with none.
pub type Entry = (String, Option<Info>);

#[derive(Debug, Default, PartialEq)]
pub struct Page {
    /// The keys are in the store's order, and so are the common prefixes.
    pub entries: Vec<Entry>,
    pub is_truncated: bool,
    /// The store's own token for the next page. Without one, that page starts after the last entry.
    pub token: Option<String>,
}

/// Whether one name comes before another by their bytes, and also folder by folder. The two orders
/// differ for `logs.txt` and `logs/a`.
pub(crate) fn surely_precedes(first: &str, second: &str) -> bool {
    first < second && first.split('/').lt(second.split('/'))
}

impl Page {
    /// The keys, or the common prefixes. S3 gives them apart, so their joint order is not known.
    fn names(&self, are_keys: bool) -> impl DoubleEndedIterator<Item = &str> {
        let wanted = self.entries.iter().filter(move |(_, info)| info.is_some() == are_keys);
        wanted.map(|(name, _)| name.as_str())
    }

    /// The name after which the next page starts, for a caller that cannot keep the token.
    pub fn last_name(&self) -> Option<&str> {
        self.names(true).next_back().max(self.names(false).next_back())
    }

    /// Whether the page is sorted, and leaves no doubt about which name is its last.
    pub fn looks_sorted(&self) -> bool {
        let ends = self.names(true).next_back().zip(self.names(false).next_back());
        self.names(true).is_sorted()
            && self.names(false).is_sorted()
            && ends.is_none_or(|(key, prefix)| surely_precedes(key.min(prefix), key.max(prefix)))
    }
}
