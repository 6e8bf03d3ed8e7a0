//! Listing a folder in the order of its keys. It reads only the directories that the page needs.
//! These calls block.

use std::{fs, io};

use super::{Folder, Layout, files};
use crate::{Entry, Headers, Info, Page, Query, Store};

impl Folder {
    pub(super) fn page(&self, query: &Query) -> io::Result<Page> {
        let end = query.prefix.rfind(|letter| self.layout.ends_directory(letter));
        let directory = end.map_or("", |end| &query.prefix[..=end]);
        let mut entries = Vec::new();
        // A prefix such as `../` must not lead out of the folder.
        if self.check_key(&format!("{directory}key")).is_ok() {
            self.walk(directory, query, &mut entries)?;
        }
        let is_truncated = entries.len() > query.most;
        entries.truncate(query.most);
        Ok(Page { entries, is_truncated, token: None })
    }

    /// Adds the entries below a directory, until there is one more than the page holds.
    fn walk(&self, directory: &str, query: &Query, entries: &mut Vec<Entry>) -> io::Result<()> {
        for (name, is_directory) in self.children(directory, query)? {
            if entries.len() > query.most {
                break;
            }
            let common = query.common_prefix(&name);
            let last = entries.last().map_or(query.after, |(last, _)| last);
            if common.is_some_and(|common| common <= last) {
                continue;
            }
            if is_directory {
                self.walk(&name, query, entries)?;
            } else if let Some(info) = self.listed_info(&name)? {
                entries.push(match common {
                    Some(common) => (common.to_owned(), None),
                    None => (name, Some(info)),
                });
            }
        }
        Ok(())
    }

    /// The keys of the files and directories that the query may want, in order.
    fn children(&self, directory: &str, query: &Query) -> io::Result<Vec<(String, bool)>> {
        let mut children = Vec::new();
        for entry in files::if_present(fs::read_dir(self.path(directory)))?.into_iter().flatten() {
            let entry = entry?;
            // A name that is not UTF-8 cannot be a key.
            let Ok(name) = entry.file_name().into_string() else { continue };
            let Some(kind) = files::if_present(entry.file_type())? else { continue };
            let mut key = format!("{directory}{name}");
            if self.check_key(&key).is_err() {
                continue;
            }
            if kind.is_dir() && !key.ends_with(|letter| self.layout.ends_directory(letter)) {
                key.push('/');
            }
            let is_ahead = *key > *query.after || (kind.is_dir() && query.after.starts_with(&key));
            if is_ahead && key.starts_with(query.prefix) {
                children.push((key, kind.is_dir()));
            }
        }
        children.sort_unstable();
        Ok(children)
    }

    /// A file that cannot be opened is still listed, so that no client takes it for deleted.
    fn listed_info(&self, key: &str) -> io::Result<Option<Info>> {
        let path = self.path(key);
        let about = files::if_present(fs::metadata(&path))?;
        let Some(about) = about.filter(fs::Metadata::is_file) else { return Ok(None) };
        if self.layout == Layout::Objects
            && let Ok(file) = fs::File::open(&path)
        {
            return Ok(Some(Info { headers: Headers::new(), ..files::info(&file)? }));
        }
        files::bare_info(&about).map(Some)
    }
}
