//! A bucket's dirty objects, one to a file, named by their order.
//!
//! ```text
//! "TCW1" | data | JSON: what the caller says of it, and a CRC32C for each MiB | its length | its CRC32C
//! ```

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Room, crc32c, damaged, durable, random_id, room::DirtyFile};

const MAGIC: &[u8; 4] = b"TCW1";
const SECTOR_BYTES: u64 = 1 << 20;
const MAX_TRAILER_BYTES: u64 = 1 << 20;

/// A write that is on disk.
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry<A> {
    pub about: A,
    pub size: u64,
    sums: Vec<u32>,
    #[serde(skip)]
    pub sequence: u64,
}

impl<A> Entry<A> {
    /// All that reading it needs.
    pub fn sums_only(&self) -> Entry<()> {
        Entry { about: (), size: self.size, sums: self.sums.clone(), sequence: self.sequence }
    }
}

pub struct JournalFiles {
    folder: PathBuf,
    room: Room,
}

/// A write on its way. If it is dropped, nothing of it stays.
pub struct Draft {
    file: DirtyFile,
    path: PathBuf,
    size: u64,
    sums: Vec<u32>,
    sector: Digest,
}

impl Draft {
    pub fn push(&mut self, mut data: &[u8]) -> io::Result<()> {
        self.file.write_all(data)?;
        while !data.is_empty() {
            let (now, later) =
                data.split_at(data.len().min((SECTOR_BYTES - self.size % SECTOR_BYTES) as usize));
            self.sector.update(now);
            self.size += now.len() as u64;
            data = later;
            self.sums.extend(
                self.size.is_multiple_of(SECTOR_BYTES).then(|| self.sector.finalize_reset() as u32),
            );
        }
        Ok(())
    }

    /// Has all of it on disk, though under no number yet.
    pub fn seal<A: Serialize>(&mut self, about: A) -> io::Result<Entry<A>> {
        self.sums.extend(
            (!self.size.is_multiple_of(SECTOR_BYTES)).then(|| self.sector.finalize() as u32),
        );
        let entry =
            Entry { about, size: self.size, sums: std::mem::take(&mut self.sums), sequence: 0 };
        let json = serde_json::to_vec(&entry)?;
        self.file.write_all(
            &[&json[..], &(json.len() as u32).to_be_bytes(), &crc32c(&json).to_be_bytes()].concat(),
        )?;
        self.file.sync().map(|()| entry)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl JournalFiles {
    pub(crate) fn new(folder: PathBuf, room: Room) -> Self {
        Self { folder, room }
    }

    fn path(&self, sequence: u64) -> PathBuf {
        self.folder.join(format!("{sequence:016x}"))
    }

    /// The entries in order. The scan fails if one cannot be read, since that was acknowledged.
    pub fn scan<A: DeserializeOwned>(&self) -> io::Result<Vec<Entry<A>>> {
        let mut entries = Vec::new();
        for file in fs::read_dir(&self.folder)? {
            let path = file?.path();
            let name = path.file_name().and_then(|name| name.to_str());
            if let Some(sequence) = name.and_then(|name| u64::from_str_radix(name, 16).ok()) {
                entries.push(Entry { sequence, ..read_trailer(&path)? });
            }
        }
        entries.sort_by_key(|entry| entry.sequence);
        Ok(entries)
    }

    pub fn draft(&self) -> io::Result<Draft> {
        let path = self.folder.join(format!(".{}", random_id()));
        let sector = Digest::new(CrcAlgorithm::Crc32Iscsi);
        let file = DirtyFile::create(&self.room, || File::create_new(&path))?;
        let mut draft = Draft { file, path, size: 0, sums: Vec::new(), sector };
        draft.file.write_all(MAGIC).map(|()| draft)
    }

    /// Once this returns, a sealed draft survives a crash.
    pub fn commit(&self, draft: Draft, sequence: u64) -> io::Result<()> {
        self.room.run(|| fs::rename(&draft.path, self.path(sequence)))?;
        durable::sync_folder(&self.folder)
            .inspect_err(|_| drop(fs::remove_file(self.path(sequence))))
    }

    /// Once this returns, no crash brings it back to be written over a later version.
    pub fn remove(&self, sequence: u64) -> io::Result<()> {
        durable::remove_file(&self.path(sequence))
    }

    /// The file stays readable after the entry is removed.
    pub fn open(&self, sequence: u64) -> io::Result<File> {
        File::open(self.path(sequence))
    }

    /// Reads from an offset in the entry to the end of its MiB, checked.
    pub fn read<A>(&self, file: &File, entry: &Entry<A>, offset: u64) -> io::Result<Bytes> {
        let number = (offset / SECTOR_BYTES) as usize;
        let start = offset - offset % SECTOR_BYTES;
        let mut sector = vec![0; SECTOR_BYTES.min(entry.size - start) as usize];
        file.read_exact_at(&mut sector, MAGIC.len() as u64 + start)?;
        if entry.sums.get(number) != Some(&crc32c(&sector)) {
            return Err(damaged(&self.path(entry.sequence), "fails its checksum"));
        }
        Ok(Bytes::from(sector).slice((offset - start) as usize..))
    }
}

fn read_trailer<A: DeserializeOwned>(path: &Path) -> io::Result<Entry<A>> {
    let file = File::open(path)?;
    let mut magic = [0; 4];
    let mut end = [[0; 4]; 2];
    let end_at = file.metadata()?.len().saturating_sub(8);
    let read = file
        .read_exact_at(&mut magic, 0)
        .and_then(|()| file.read_exact_at(end.as_flattened_mut(), end_at));
    if read.is_err() || magic != *MAGIC {
        return Err(damaged(path, "is not in format version 1"));
    }
    let [length, sum] = end.map(u32::from_be_bytes);
    let mut json = vec![0; u64::from(length).min(end_at).min(MAX_TRAILER_BYTES) as usize];
    let json_at = end_at - json.len() as u64;
    file.read_exact_at(&mut json, json_at)?;
    let entry = serde_json::from_slice::<Entry<A>>(&json).ok().filter(|_| crc32c(&json) == sum);
    entry
        .filter(|entry| entry.size + MAGIC.len() as u64 == json_at)
        .ok_or_else(|| damaged(path, "is cut short or fails its checksum"))
}
