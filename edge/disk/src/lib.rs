//! What an edge cohort keeps on its disk. Every call blocks. `docs/existing-buckets.md` gives the formats.
//!
//! ```text
//! disk.json                    its id, and the terms as keeper that it has ended
//! blocks/                      cached blocks, any of which may be lost
//! dirty/BUCKET/objects/        acknowledged writes that the origin does not have yet
//! dirty/BUCKET/volumes/NAME    the same for a volume's pages
//! ```
//!
//! This crate may depend on `edge/machine` and `libs/`. Read this file first.

mod blocks;
mod journal;
mod page_log;
mod room;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_durable as durable;

pub use self::{
    blocks::{BlockFiles, BlockId},
    journal::{Draft, Entry, JournalFiles},
    page_log::{Logged, PAGE_BYTES, PageLog, Record},
    room::{Room, is_full},
};

const FORMAT_VERSION: u32 = 1;
const LABEL: &str = "disk.json";

#[deprecated(note = "use tidecache_durable::replace_file")]
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    durable::replace_file(path, contents)
}

#[derive(Clone, Serialize, Deserialize)]
struct Label {
    version: u32,
    id: String,
    /// The last term that the disk has ended, for each bucket.
    resigned: BTreeMap<String, u64>,
}

/// A folder that one process uses at a time.
pub struct Disk {
    root: PathBuf,
    label: Mutex<Label>,
    room: Room,
    _lock: File,
}

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

fn random_id() -> String {
    format!("{:016x}{:016x}", tidecache_machine::random(), tidecache_machine::random())
}

fn damaged(path: &Path, reason: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{} {reason}", path.display()))
}

/// The names in a folder, without those that begin with a dot.
fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let files = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        files => files?,
    };
    let names = files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned()));
    names.filter(|name| !name.as_ref().is_ok_and(|name| name.starts_with('.'))).collect()
}

impl Disk {
    pub fn open(root: &Path) -> io::Result<Self> {
        fs::create_dir_all(root)?;
        let lock = File::open(root)?;
        let path = root.join(LABEL);
        lock.try_lock()
            .map_err(|_| io::Error::new(ErrorKind::ResourceBusy, "another process is using it"))?;
        let label = match fs::read(&path) {
            Ok(text) => serde_json::from_slice::<Label>(&text)
                .map_err(|error| damaged(&path, format_args!("is not valid: {error}")))?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let id = random_id();
                let label = Label { version: FORMAT_VERSION, id, resigned: BTreeMap::new() };
                write_label(root, &label).map(|()| label)?
            }
            Err(error) => return Err(error),
        };
        if label.version != FORMAT_VERSION {
            let reason = format_args!(
                "has format version {}, and this release reads version {FORMAT_VERSION}",
                label.version
            );
            return Err(damaged(&path, reason));
        }
        Ok(Self { root: root.to_owned(), label: label.into(), room: Room::default(), _lock: lock })
    }

    pub fn id(&self) -> String {
        self.label.lock().id.clone()
    }

    /// The last term as each bucket's keeper that has ended.
    pub fn resigned(&self) -> BTreeMap<String, u64> {
        self.label.lock().resigned.clone()
    }

    /// Call it from one thread at a time.
    pub fn resign(&self, bucket: &str, term: u64) -> io::Result<()> {
        let mut label = self.label.lock().clone();
        label.resigned.insert(bucket.to_owned(), term);
        self.room.run(|| write_label(&self.root, &label)).map(|()| *self.label.lock() = label)
    }

    pub fn blocks(&self) -> BlockFiles {
        BlockFiles::new(self.root.join("blocks"), self.room())
    }

    pub fn room(&self) -> Room {
        self.room.clone()
    }

    pub fn journal(&self, bucket: &str) -> io::Result<JournalFiles> {
        self.dirty_folder(bucket, "objects").map(|folder| JournalFiles::new(folder, self.room()))
    }

    /// The folder of a bucket's [`PageLog`]s.
    pub fn page_logs(&self, bucket: &str) -> io::Result<PathBuf> {
        self.dirty_folder(bucket, "volumes")
    }

    /// Whether anything of a bucket waits here, even if this process does not serve that.
    pub fn has_dirty(&self, bucket: &str) -> io::Result<bool> {
        Ok(self.dirty_parts()?.iter().any(|(name, _)| name == bucket))
    }

    /// Each bucket that has dirty objects (false), and each that has dirty volumes (true).
    pub fn dirty_parts(&self) -> io::Result<Vec<(String, bool)>> {
        let mut parts = Vec::new();
        for bucket in names_in(&self.root.join("dirty"))? {
            for (kind, is_volumes) in [("objects", false), ("volumes", true)] {
                let files = names_in(&self.root.join("dirty").join(&bucket).join(kind))?;
                parts.extend((!files.is_empty()).then(|| (bucket.clone(), is_volumes)));
            }
        }
        Ok(parts)
    }

    fn dirty_folder(&self, bucket: &str, kind: &str) -> io::Result<PathBuf> {
        let path = self.root.join("dirty").join(bucket).join(kind);
        durable::make_folder(&self.root, &path)?;
        // What begins with a dot was never acknowledged.
        for file in fs::read_dir(&path)?
            .flatten()
            .filter(|file| file.file_name().as_encoded_bytes().starts_with(b"."))
        {
            fs::remove_file(file.path())?;
        }
        Ok(path)
    }
}

fn write_label(root: &Path, label: &Label) -> io::Result<()> {
    durable::replace_file(&root.join(LABEL), &serde_json::to_vec(label)?)
}
