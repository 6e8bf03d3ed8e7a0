//! Listing, by the store's own tokens and in its own order.

use super::Origin;
use crate::{Error, Info, Page, Query, Result, listing::surely_precedes};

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
        let mut is_catching_up = false;
        for _ in 0..MAX_EMPTY_PAGES {
            let mut page = self.page(query, token.as_deref()).await?;
            is_catching_up |= token.is_none() && self.has_ignored_start(query, &page).await?;
            page.token = page.token.filter(|_| page.is_truncated);
            if page.token.is_some() && page.token == token {
                return Err(Error::unknown("the origin lists the same page again and again"));
            }
            // A store repeats the common prefix in which `after` lies.
            let given = query.common_prefix(query.after).unwrap_or(query.after);
            page.entries.retain(|(name, _)| {
                name.starts_with(query.prefix)
                    && query.common_prefix(name).unwrap_or(name) != given
                    && (!is_catching_up || **name > *query.after)
            });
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

    async fn page(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page> {
        self.retrier().for_read().run(|| self.store.list(query, token)).await
    }

    /// Whether the store has ignored `query.after`, and has listed from the very start.
    async fn has_ignored_start(&self, query: &Query<'_>, page: &Page) -> Result<bool> {
        let is_behind = |name: &str| {
            query.common_prefix(query.after) != Some(name) && surely_precedes(name, query.after)
        };
        if !page.looks_sorted() || !page.entries.iter().any(|(name, _)| is_behind(name)) {
            return Ok(false);
        }
        Ok(self.page(&Query { after: "", ..*query }, None).await?.entries == page.entries)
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
