//! A volume's dirty pages, as a log. Records count only once a commit follows them.
//!
//! ```text
//! "TCP1" | records, each: kind: u8 | object: u32 | page: u16 | length: u32 | bytes | CRC32C of those
//! ```
//!
//! A log's commits all have the same random bytes, so that no page can pass for one.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use crate::{Room, crc32c, damaged, durable, room::DirtyFile};

pub const PAGE_BYTES: usize = 4096;
const MAGIC: &[u8; 4] = b"TCP1";
const HEAD_BYTES: usize = 11;
const MAX_RECORD_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub enum Record<'a> {
    /// What the volume is, so that it opens while the origin does not answer.
    Header(&'a [u8]),
    Page {
        object: u32,
        page: u16,
        data: &'a [u8],
    },
    /// Earlier records of the object no longer count. `is_zeroed` says that neither does the origin's copy.
    Reset {
        object: u32,
        is_zeroed: bool,
    },
    Commit,
}

/// What a log's commits add up to.
#[derive(Debug, Default, PartialEq)]
pub struct Logged {
    pub header: Vec<u8>,
    /// For each object, whether it is zeroed, and its pages.
    pub objects: BTreeMap<u32, (bool, Pages)>,
}

type Pages = BTreeMap<u16, Box<[u8]>>;

/// A new log. It replaces any other of its name at its first commit.
pub struct PageLog {
    out: BufWriter<DirtyFile>,
    path: PathBuf,
    draft: Option<PathBuf>,
    bytes: u64,
    salt: [u8; 8],
}

impl PageLog {
    pub fn create(folder: &Path, name: &str) -> io::Result<Self> {
        Self::create_with_room(folder, name, &Room::default())
    }

    /// Creates a log to which cached blocks give way if the disk is full.
    pub fn create_with_room(folder: &Path, name: &str, room: &Room) -> io::Result<Self> {
        let draft = folder.join(format!(".{name}"));
        let file = DirtyFile::create(room, || File::create(&draft))?;
        let out = BufWriter::with_capacity(BUFFER_BYTES, file);
        let mut log = Self {
            out,
            path: folder.join(name),
            draft: Some(draft),
            bytes: 0,
            salt: tidecache_machine::random().to_be_bytes(),
        };
        log.out.write_all(MAGIC).map(|()| log)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// After a failure, use a new log. A commit returns once all is on disk.
    pub fn push(&mut self, record: Record) -> io::Result<()> {
        let (kind, object, page, data): (u8, _, _, &[u8]) = match record {
            Record::Header(text) => (b'H', 0, 0, text),
            Record::Page { object, page, data } => (b'P', object, page, data),
            Record::Reset { object, is_zeroed } => (b'R', object, is_zeroed.into(), &[]),
            Record::Commit => (b'C', 0, 0, &self.salt),
        };
        let whole = [
            &[kind][..],
            &u32::to_be_bytes(object),
            &u16::to_be_bytes(page),
            &(data.len() as u32).to_be_bytes(),
            data,
        ]
        .concat();
        self.out
            .write_all(&whole)
            .and_then(|()| self.out.write_all(&crc32c(&whole).to_be_bytes()))?;
        self.bytes += whole.len() as u64 + 4;
        if kind == b'C' {
            self.out.flush().and_then(|()| self.out.get_ref().sync())?;
            if let Some(draft) = self.draft.take() {
                fs::rename(draft, &self.path).and_then(|()| durable::sync_parent(&self.path))?;
            }
        }
        Ok(())
    }

    pub fn remove(folder: &Path, name: &str) -> io::Result<()> {
        durable::remove_file(&folder.join(name))
    }

    /// The names of the logs in a folder.
    pub fn names(folder: &Path) -> io::Result<Vec<String>> {
        crate::names_in(folder)
    }

    /// What follows the last commit was never acknowledged, and is passed over. Damage before it fails.
    pub fn read(folder: &Path, name: &str) -> io::Result<Logged> {
        let path = folder.join(name);
        let file = File::open(&path)?;
        let mut magic = [0; 4];
        let mut input = BufReader::with_capacity(BUFFER_BYTES, &file);
        if input.read_exact(&mut magic).is_err() || magic != *MAGIC {
            return Err(damaged(&path, "is not in format version 1"));
        }
        let mut logged = Logged::default();
        let mut batch = Vec::new();
        let mut at = MAGIC.len() as u64;
        let mut commit = Vec::new();
        while let Some(record) = next_record(&mut input)? {
            at += record.len() as u64 + 4;
            match record[0] {
                b'C' => {
                    batch.drain(..).for_each(|record: Vec<u8>| logged.apply(&record));
                    commit = record;
                }
                _ => batch.push(record),
            }
        }
        // A crash can tear the last batch and leave its commit, but no batch begins before the one before is whole.
        if logged.header.is_empty() || commits_after(&file, at, &commit)? > 1 {
            return Err(damaged(&path, "fails a checksum"));
        }
        Ok(logged)
    }
}

fn next_record(input: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut record = Vec::with_capacity(HEAD_BYTES + PAGE_BYTES + 4);
    input.take(HEAD_BYTES as u64).read_to_end(&mut record)?;
    let length = record
        .last_chunk()
        .map_or(0, |length| u32::from_be_bytes(*length) as usize)
        .min(MAX_RECORD_BYTES);
    input.take(length as u64 + 4).read_to_end(&mut record)?;
    let sum =
        (record.len() == HEAD_BYTES + length + 4).then(|| record.split_off(HEAD_BYTES + length));
    Ok(sum.filter(|sum| *sum == crc32c(&record).to_be_bytes()).map(|_| record))
}

fn commits_after(file: &File, from: u64, commit: &[u8]) -> io::Result<usize> {
    let end = file.metadata()?.len();
    let mut count = 0;
    for start in (from..end).step_by(BUFFER_BYTES) {
        let mut part = vec![0; (BUFFER_BYTES + commit.len() - 1).min((end - start) as usize)];
        file.read_exact_at(&mut part, start)?;
        count += part.windows(commit.len()).filter(|window| *window == commit).count();
    }
    Ok(count)
}

impl Logged {
    fn apply(&mut self, record: &[u8]) {
        let [kind, a, b, c, d, e, f, _, _, _, _, ref data @ ..] = *record else { return };
        let object = u32::from_be_bytes([a, b, c, d]);
        let page = u16::from_be_bytes([e, f]);
        match kind {
            b'H' => self.header = data.to_vec(),
            b'P' => _ = self.objects.entry(object).or_default().1.insert(page, data.into()),
            b'R' if page == 0 => _ = self.objects.remove(&object),
            _ => _ = self.objects.insert(object, (true, BTreeMap::new())),
        }
    }
}
