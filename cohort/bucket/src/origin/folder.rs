//! An origin in a local folder.
//!
//! A name's [`STOP`] also ends a directory, so a lookup reads a directory of a few files.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;

use super::store::{Fault, Listing, Store};
use crate::{Id, format::names::STOP};

/// Where a file is written before it is given its name.
const PARTIAL: &str = ".partial";
const PARTIAL_IS_STALE_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Folder(Arc<Paths>);

struct Paths {
    /// Only [`Store::prepare`] creates it: one that goes missing is an origin that is down.
    folder: PathBuf,
    root: String,
}

impl Folder {
    pub fn new(folder: PathBuf, root: String) -> Self {
        Self(Arc::new(Paths { folder, root }))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Paths) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let paths = self.0.clone();
        let checked = move || match work(&paths) {
            _ if !paths.folder.is_dir() => Err(Fault::Failed("the folder is missing".to_owned())),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Fault::Missing),
            result => result.map_err(|error| Fault::Failed(error.to_string())),
        };
        tokio::task::spawn_blocking(checked)
            .await
            .map_err(|error| Fault::Failed(error.to_string()))?
    }
}

impl Paths {
    fn of(&self, name: &str) -> PathBuf {
        self.folder.join(&self.root).join(name.replace(STOP, &format!("{STOP}/")))
    }

    fn write(&self, name: &str, parts: &[Bytes]) -> io::Result<()> {
        let _ = fs::create_dir(self.folder.join(PARTIAL));
        let (partial, path) =
            (self.folder.join(PARTIAL).join(Id::fresh().to_string()), self.of(name));
        let mut file = File::create(&partial)?;
        let written =
            parts.iter().try_for_each(|part| file.write_all(part)).and_then(|()| file.sync_data());
        let rename = || {
            create_durably(path.parent().unwrap_or(&path))?;
            fs::rename(&partial, &path)?;
            sync_parent(&path)
        };
        // A deletion may remove the directory, while it is still empty, between two of those steps.
        let named =
            written.and_then(|()| (0..3).fold(rename(), |result, _| result.or_else(|_| rename())));
        named.inspect_err(|_| drop(fs::remove_file(&partial)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.of(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        // Up to the directory that the name starts with.
        let mut emptied = path.ancestors().skip(1).take(name.matches(['/', STOP]).count() - 1);
        let _ = emptied.try_for_each(fs::remove_dir);
        Ok(())
    }

    /// Adds the wanted names below `directory`, until the listing has more than `most`.
    fn walk(&self, directory: &str, wanted: &Wanted, listing: &mut Listing) -> io::Result<()> {
        let entries = match fs::read_dir(self.of(directory)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            entries => entries?,
        };
        let mut children = Vec::new();
        for entry in entries {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
            let slash = if is_directory && !name.ends_with(STOP) { "/" } else { "" };
            let name = format!("{directory}{name}{slash}");
            let is_ahead = name > wanted.after || (is_directory && wanted.after.starts_with(&name));
            if is_ahead && name.starts_with(&wanted.prefix) {
                children.push((name, is_directory));
            }
        }
        children.sort();
        for (name, is_directory) in children {
            if listing.names.len() > wanted.most {
                break;
            } else if is_directory {
                self.walk(&name, wanted, listing)?;
            } else if let Ok(file) = fs::metadata(self.of(&name)) {
                listing.names.push((name, file.len()));
            }
        }
        Ok(())
    }
}

struct Wanted {
    prefix: String,
    after: String,
    most: usize,
}

fn create_durably(directory: &Path) -> io::Result<()> {
    if directory.is_dir() {
        return Ok(());
    }
    directory.parent().map_or(Ok(()), create_durably)?;
    fs::create_dir_all(directory)?;
    sync_parent(directory)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

#[async_trait::async_trait]
impl Store for Folder {
    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        most_bytes: usize,
    ) -> Result<Vec<Bytes>, Fault> {
        let (path, range) = (self.0.of(name), range.unwrap_or(0..most_bytes as u64 + 1));
        let read = move |_: &Paths| {
            let mut file = File::open(path)?;
            let mut bytes =
                Vec::with_capacity(file.metadata()?.len().min(range.end - range.start) as usize);
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end - range.start).read_to_end(&mut bytes).map(|_| bytes)
        };
        let bytes = self.run(read).await?;
        (bytes.len() <= most_bytes).then(|| vec![bytes.into()]).ok_or(Fault::Damaged("is too long"))
    }

    async fn put(&self, name: &str, parts: Vec<Bytes>) -> Result<(), Fault> {
        let name = name.to_owned();
        self.run(move |paths| paths.write(&name, &parts).map_err(io::Error::other)).await
    }

    async fn delete(&self, name: &str) -> Result<(), Fault> {
        let name = name.to_owned();
        self.run(move |paths| paths.remove(&name)).await
    }

    async fn list(&self, prefix: &str, after: &str, most: usize) -> Result<Listing, Fault> {
        let wanted = Wanted { prefix: prefix.to_owned(), after: after.to_owned(), most };
        self.run(move |paths| {
            let directory =
                wanted.prefix.rfind(['/', STOP]).map_or("", |end| &wanted.prefix[..=end]);
            let mut listing = Listing::default();
            paths.walk(directory, &wanted, &mut listing)?;
            listing.is_truncated = listing.names.len() > most;
            listing.names.truncate(most);
            Ok(listing)
        })
        .await
    }

    async fn prepare(&self) -> Result<(), Fault> {
        if !self.0.folder.is_dir() {
            tracing::warn!(
                "making the missing folder {}, as an empty origin",
                self.0.folder.display()
            );
        }
        let partial = self.0.folder.join(PARTIAL);
        tokio::fs::create_dir_all(&partial)
            .await
            .map_err(|error| Fault::Failed(error.to_string()))?;
        self.run(move |_| {
            for entry in fs::read_dir(partial)?.flatten() {
                let id = entry.file_name().to_str().and_then(|name| name.parse::<Id>().ok());
                if id.is_some_and(|id| id.age() > PARTIAL_IS_STALE_AFTER) {
                    let _ = fs::remove_file(entry.path());
                }
            }
            Ok(())
        })
        .await
    }
}
