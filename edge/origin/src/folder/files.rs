//! Files as objects. These calls block.
//!
//! An extended attribute holds the ETag and headers of a file that was written here. A file without
//! one, or that has changed since, gets an ETag from its inode, size and time.

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use rustix::{
    fs::{XattrFlags, fgetxattr, fsetxattr},
    io::Errno,
};
use serde::{Deserialize, Serialize};

use super::refuse;
use crate::{Code, Headers, Info};

const ATTRIBUTE: &str = "user.tidecache.v1";
const MAX_ATTRIBUTE_BYTES: usize = 32 << 10;
/// ext4 keeps a little less than 4 KiB, and refuses more as if the disk were full.
const SURE_ATTRIBUTE_BYTES: usize = 3 << 10;
/// A draft that has not been written for this long was left by a crash.
const DRAFT_IS_STALE_AFTER: Duration = Duration::from_secs(600);
/// A deletion may remove an empty directory just after it has been made for a new file.
const PLACE_ATTEMPTS: usize = 4;

#[derive(Serialize, Deserialize)]
struct Note {
    stamp: String,
    etag: String,
    headers: Headers,
}

pub fn fresh_id() -> String {
    format!("{:016x}{:016x}", tidecache_machine::random(), tidecache_machine::random())
}

/// `None` if the path leads nowhere. Any other failure stays one.
pub fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// With the hyphen, no client takes the stamp for an MD5.
fn stamp(about: &Metadata) -> String {
    format!("{:x}{:08x}{:x}{:x}-1", about.mtime(), about.mtime_nsec(), about.ino(), about.len())
}

/// What the file's metadata says, without its attribute.
pub fn bare_info(about: &Metadata) -> io::Result<Info> {
    let modified = about.modified()?.max(UNIX_EPOCH);
    Ok(Info { size: about.len(), etag: stamp(about), modified, headers: Headers::new() })
}

pub fn info(file: &File) -> io::Result<Info> {
    let bare = bare_info(&file.metadata()?)?;
    let mut text = vec![0; MAX_ATTRIBUTE_BYTES];
    let length = match fgetxattr(file, ATTRIBUTE, &mut text) {
        Err(Errno::IO) => return Err(Errno::IO.into()),
        // Systems differ in how they say that there is no such attribute.
        length => length.unwrap_or(0),
    };
    Ok(match serde_json::from_slice(&text[..length]) {
        Ok(Note { stamp, etag, headers }) if stamp == bare.etag => Info { etag, headers, ..bare },
        _ => bare,
    })
}

/// `None` for anything but a plain file, since opening that could wait for ever.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    match if_present(fs::metadata(path))? {
        Some(about) if about.is_file() => if_present(File::open(path)),
        _ => Ok(None),
    }
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Makes a directory whose parent exists. A missing origin is thus never made anew by a write.
pub fn ensure_directory(directory: &Path) -> io::Result<()> {
    match fs::create_dir(directory) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && directory.is_dir() => Ok(()),
        made => made,
    }
}

/// Makes the directories on the way down from `root`, and has each on disk.
fn create_durably(root: &Path, directory: &Path) -> io::Result<()> {
    if directory == root || directory.is_dir() {
        return Ok(());
    }
    create_durably(root, directory.parent().unwrap_or(root))?;
    ensure_directory(directory)?;
    sync_parent(directory)
}

/// A file on its way to its name. It is removed if it is dropped before.
pub struct Draft {
    pub file: File,
    path: Option<PathBuf>,
}

impl Draft {
    pub fn new(folder: &Path) -> io::Result<Self> {
        ensure_directory(folder)?;
        let path = folder.join(format!("draft-{}", fresh_id()));
        Ok(Self { file: File::create_new(&path)?, path: Some(path) })
    }

    pub fn remove_stale(folder: &Path) -> io::Result<()> {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let Some(about) = if_present(entry.metadata())? else { continue };
            let age = about.modified()?.elapsed().unwrap_or_default();
            if about.is_file() && age > DRAFT_IS_STALE_AFTER {
                if_present(fs::remove_file(entry.path()))?;
            }
        }
        Ok(())
    }

    /// Returns the ETag that readers will see, which is another where attributes cannot be kept.
    pub fn seal(&self, etag: String, headers: Headers) -> io::Result<String> {
        let note = Note { stamp: stamp(&self.file.metadata()?), etag, headers };
        let text = serde_json::to_vec(&note)?;
        match fsetxattr(&self.file, ATTRIBUTE, &text, XattrFlags::empty()) {
            Ok(()) => {}
            Err(Errno::NOTSUP) if note.headers.is_empty() => {}
            Err(Errno::NOTSUP) => {
                tracing::warn!("an object loses its headers: the folder has no extended attributes")
            }
            Err(Errno::NOSPC | Errno::TOOBIG | Errno::RANGE)
                if text.len() > SURE_ATTRIBUTE_BYTES =>
            {
                return refuse(Code::MetadataTooLarge, "the folder cannot keep so many headers");
            }
            Err(error) => return Err(error.into()),
        }
        self.file.sync_all()?;
        info(&self.file).map(|info| info.etag)
    }

    /// Gives it its name below `root`, and has the name on disk.
    pub fn place(mut self, root: &Path, path: &Path) -> io::Result<()> {
        let rename = |draft: &PathBuf| {
            create_durably(root, path.parent().unwrap_or(root))?;
            fs::rename(draft, path)
        };
        if let Some(draft) = &self.path {
            (1..PLACE_ATTEMPTS).fold(rename(draft), |done, _| done.or_else(|_| rename(draft)))?;
        }
        self.path = None;
        // The directory has gone only if the file has been deleted already.
        if_present(sync_parent(path)).map(drop)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}
