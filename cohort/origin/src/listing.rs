//! Pages of keys, as a store lists them.

use crate::Info;

#[derive(Debug, Clone, Copy, Default)]
pub struct Query<'a> {
    pub prefix: &'a str,
    /// Empty for none.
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

impl Page {
    /// The name after which the next page starts, for a caller that cannot keep the token. S3 gives
    /// keys and common prefixes apart, so of the last of each, the greater is taken.
    pub fn last_name(&self) -> Option<&str> {
        let last = |is_key: bool| self.entries.iter().rfind(|(_, info)| info.is_some() == is_key);
        [last(true), last(false)].into_iter().flatten().map(|(name, _)| name.as_str()).max()
    }
}
