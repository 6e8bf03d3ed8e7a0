//! Where a listing goes on. Clients hold it, so any cohort can give the next page. Pure.

use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};

/// Follows the name in a marker that says more than a name. A cohort of an earlier release takes
/// the whole marker for a name, and so goes on from the same place in a sorted listing.
const TAG: &str = " tidecache-cursor-v1:";

/// A listing has two places, as it merges the origin's keys with the keeper's dirty ones.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// The last name that the origin has listed.
    #[serde(skip)]
    pub after: String,
    /// The origin's token for what follows that.
    pub token: Option<String>,
    pub is_origin_done: bool,
    /// The name after which the listing began.
    pub start: String,
    /// The dirty names after `start` have been given, up to and including this one.
    pub merged_until: String,
    /// The keeper's latest write when the listing began. A later one may have been passed over.
    pub sequence: Option<u64>,
    /// `after` alone would not do as a marker, since the two places differ or the origin is unsorted.
    pub needs_tag: bool,
}

impl Cursor {
    /// The start of a listing of what comes after a name.
    pub fn at(name: &str) -> Self {
        let [after, start, merged_until] = [name; 3].map(str::to_owned);
        Self { after, start, merged_until, ..Self::default() }
    }

    /// Takes a marker that was given out, or any name.
    pub fn parse(marker: &str) -> Result<Self> {
        let Some((after, rest)) = marker.rsplit_once(TAG) else { return Ok(Self::at(marker)) };
        let cursor = hex::decode(rest).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let invalid = || Code::InvalidArgument.because("the marker is not one of this server's");
        Ok(Self { after: after.to_owned(), ..cursor.ok_or_else(invalid)? })
    }

    /// All of the cursor, with the origin's token.
    pub fn to_token(&self) -> String {
        if self.token.is_none() && !self.needs_tag {
            return self.to_marker();
        }
        self.tagged()
    }

    /// A plain name wherever that is enough, since clients expect a marker to be the last key.
    pub fn to_marker(&self) -> String {
        if self.needs_tag || self.after.contains(TAG) { self.tagged() } else { self.after.clone() }
    }

    fn tagged(&self) -> String {
        let json = serde_json::to_vec(self).expect("a cursor is plain data");
        format!("{}{TAG}{}", self.after, hex::encode(json))
    }

    /// Whether an earlier page gave this name for a dirty write with this sequence number.
    pub fn has_given(&self, name: &str, sequence: u64) -> bool {
        *self.start < *name && *name <= *self.merged_until && Some(sequence) <= self.sequence
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_its_own_marker_unless_it_looks_like_a_cursor() {
        assert_eq!(Cursor::parse("logs/a").unwrap().to_token(), "logs/a");
        let odd = Cursor { after: format!("key{TAG}"), ..Cursor::default() };
        assert_eq!(Cursor::parse(&odd.to_marker()).unwrap(), odd);
        assert_eq!(Cursor::parse(&odd.after).unwrap_err().code, Code::InvalidArgument);
    }
}
