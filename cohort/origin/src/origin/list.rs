//! Listing, by the store's own tokens and in its own order.

use super::Origin;
use crate::{Error, Info, Page, Query, Result};

/// A store may answer with an empty page and a token, but not for ever.
const MAX_EMPTY_PAGES: usize = 1000;
const PAGE_KEYS: usize = 1000;

impl Origin {
    /// Up to `query.most` entries, and at least one unless the listing ends here.
    ///
    /// No order is assumed, so a name that sorts before `query.after` is kept: SeaweedFS lists
    /// `logs.txt` after `logs/a`.
    pub async fn list(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page> {
        let mut token = token.map(str::to_owned);
        for _ in 0..MAX_EMPTY_PAGES {
            let attempt = || self.store.list(query, token.as_deref());
            let mut page = self.retrier().for_read().run(attempt).await?;
            page.token = page.token.filter(|_| page.is_truncated);
            if page.token.is_some() && page.token == token {
                return Err(Error::unknown("the origin lists the same page again and again"));
            }
            // A store repeats the common prefix in which `after` lies.
            let given = query.common_prefix(query.after).unwrap_or(query.after);
            page.entries.retain(|(name, _)| name.starts_with(query.prefix) && name != given);
            if page.entries.len() > query.most {
                page.entries.truncate(query.most);
                return Ok(Page { is_truncated: true, token: None, ..page });
            }
            if !page.entries.is_empty() || !page.is_truncated {
                return Ok(page);
            }
            let stuck = || Error::unknown("the origin cut a listing short, and gave no token");
            token = Some(page.token.ok_or_else(stuck)?);
        }
        Err(Error::unknown("the origin sends one empty page after another"))
    }

    /// Every key with this prefix, in the store's order.
    pub async fn list_all(&self, prefix: &str) -> Result<Vec<(String, Info)>> {
        let mut all: Vec<(String, Info)> = Vec::new();
        let mut token = None;
        loop {
            let after = all.last().map_or("", |(key, _)| key);
            let query = Query { prefix, delimiter: "", after, most: PAGE_KEYS };
            let page = self.list(&query, token.as_deref()).await?;
            all.extend(page.entries.into_iter().filter_map(|(key, info)| Some((key, info?))));
            if !page.is_truncated {
                return Ok(all);
            }
            token = page.token;
        }
    }
}
