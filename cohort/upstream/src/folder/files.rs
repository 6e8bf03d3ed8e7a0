//! Files as objects. These calls block.
//!
//! An extended attribute holds the ETag and headers of a file that was written here. A file without
//! one, or that has changed since, gets an ETag from its inode, size and time.

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use serde::{Deserialize, Serialize};

use crate::{Headers, Info};

const ATTRIBUTE: &str = "user.tidecache.v1";
const MAX_ATTRIBUTE_BYTES: usize = 32 << 10;

#[derive(Serialize, Deserialize)]
struct Note {
    stamp: String,
    etag: String,
    headers: Headers,
}

/// With the hyphen, no client takes it for an MD5.
fn stamp(about: &Metadata) -> String {
    format!("{:x}{:08x}{:x}{:x}-1", about.mtime(), about.mtime_nsec(), about.ino(), about.len())
}

pub fn info(file: &File) -> io::Result<Info> {
    let (about, mut text) = (file.metadata()?, vec![0; MAX_ATTRIBUTE_BYTES]);
    if !about.is_file() {
        return Err(ErrorKind::NotFound.into());
    }
    let length = fgetxattr(file, ATTRIBUTE, &mut text).unwrap_or(0);
    let note = serde_json::from_slice::<Note>(&text[..length])
        .ok()
        .filter(|note| note.stamp == stamp(&about));
    let (etag, headers) =
        note.map_or_else(|| (stamp(&about), Headers::new()), |note| (note.etag, note.headers));
    Ok(Info { size: about.len(), etag, modified: about.modified()?.max(UNIX_EPOCH), headers })
}

/// Opening anything but a plain file could wait for ever.
pub fn open(path: &Path) -> io::Result<(File, Info)> {
    let file =
        fs::metadata(path)?.is_file().then(|| File::open(path)).ok_or(ErrorKind::NotFound)??;
    info(&file).map(|info| (file, info))
}

/// A file on its way to its name. It is removed if it is dropped before.
pub struct Draft {
    pub file: File,
    path: PathBuf,
}

impl Draft {
    pub fn new(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let path = folder.join(format!("draft-{:032x}", rand::random::<u128>()));
        Ok(Self { file: File::create_new(&path)?, path })
    }

    /// Returns the ETag that readers will see, which is another where attributes cannot be kept.
    pub fn seal(&self, etag: String, headers: Headers) -> io::Result<String> {
        let note = Note { stamp: stamp(&self.file.metadata()?), etag, headers };
        let _ = fsetxattr(&self.file, ATTRIBUTE, &serde_json::to_vec(&note)?, XattrFlags::empty());
        self.file.sync_all()?;
        info(&self.file).map(|info| info.etag)
    }

    /// Makes the folders on the way from `root`, and has all of them on disk.
    pub fn place(self, root: &Path, path: &Path) -> io::Result<()> {
        let folders = || path.ancestors().skip(1).take_while(|folder| folder.starts_with(root));
        folders().next().map(fs::create_dir_all).transpose()?;
        fs::rename(&self.path, path)?;
        folders().try_for_each(|folder| File::open(folder)?.sync_all())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Adds the key of every file under a folder whose own key is `start`, and that may have the prefix.
pub fn walk(folder: &Path, start: &str, prefix: &str, keys: &mut Vec<String>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let Ok(key) = entry.file_name().into_string().map(|name| format!("{start}{name}")) else {
            continue;
        };
        if !entry.file_type()?.is_dir() {
            keys.extend(key.starts_with(prefix).then_some(key));
        } else if let inside = key + "/"
            && (inside.starts_with(prefix) || prefix.starts_with(&inside))
        {
            match walk(&entry.path(), &inside, prefix, keys) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                walked => walked?,
            }
        }
    }
    Ok(())
}
