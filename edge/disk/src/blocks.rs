//! Cached blocks, one to a file. They are not synced: a checksum shows what a crash has spoilt.
//!
//! They go past the kernel's page cache where the file system allows. It would hold a second copy
//! of what the cohort has in memory, and count against the pod's limit.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Room, crc32c, damaged};

const MAGIC: &[u8; 4] = b"TCB1";
/// The alignment of the header, and of every buffer and length.
const ALIGNMENT: usize = 4096;
/// Buffers of about a whole block are used again, which saves the kernel from clearing new pages.
const SPARE_BYTES: usize = (4 << 20) + 2 * ALIGNMENT;
const MAX_SPARES: usize = 8;

/// A place has at most one version in a cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockId {
    pub place: u128,
    pub version: u64,
}

type Spares = Arc<Mutex<Vec<Vec<u8>>>>;

struct Buffer {
    bytes: Vec<u8>,
    start: usize,
    spares: Spares,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = self.spares.lock();
        if self.bytes.len() == SPARE_BYTES && spares.len() < MAX_SPARES {
            spares.push(std::mem::take(&mut self.bytes));
        }
    }
}

pub struct BlockFiles {
    folder: PathBuf,
    spares: Spares,
    room: Room,
}

fn header(id: BlockId, data: &[u8]) -> Vec<u8> {
    let length = (data.len() as u32).to_be_bytes();
    let sum = crc32c(data).to_be_bytes();
    [&MAGIC[..], &id.place.to_be_bytes(), &id.version.to_be_bytes(), &length, &sum].concat()
}

impl BlockFiles {
    pub(crate) fn new(folder: PathBuf, room: Room) -> Self {
        Self { folder, spares: Spares::default(), room }
    }

    /// Where the cache says how it makes way for dirty data.
    pub fn room(&self) -> &Room {
        &self.room
    }

    /// What a block of this length takes.
    pub fn file_bytes(length: usize) -> usize {
        ALIGNMENT + length.next_multiple_of(ALIGNMENT)
    }

    fn path(&self, id: BlockId, length: usize) -> PathBuf {
        self.folder.join(format!("{:032x}-{:016x}-{length}", id.place, id.version))
    }

    /// Every block and its length, oldest first. Files that are not blocks are removed.
    pub fn scan(&self) -> io::Result<Vec<(BlockId, usize)>> {
        fs::create_dir_all(&self.folder)?;
        let parse = |entry: &fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let [place, version, length] = name.split('-').collect::<Vec<_>>().try_into().ok()?;
            let id = BlockId {
                place: u128::from_str_radix(place, 16).ok()?,
                version: u64::from_str_radix(version, 16).ok()?,
            };
            let about = entry.metadata().ok()?;
            let length = length.parse::<u32>().ok()? as usize;
            (about.len() == Self::file_bytes(length) as u64)
                .then_some((about.modified().ok()?, (id, length)))
        };
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.folder)?.flatten() {
            found.extend(parse(&entry).or_else(|| fs::remove_file(entry.path()).ok().and(None)));
        }
        found.sort_by_key(|(written, _)| *written);
        Ok(found.into_iter().map(|(_, block)| block).collect())
    }

    fn buffer(&self, length: usize) -> Buffer {
        let wanted = Self::file_bytes(length) + ALIGNMENT;
        let bytes = (wanted == SPARE_BYTES)
            .then(|| self.spares.lock().pop())
            .flatten()
            .unwrap_or_else(|| vec![0; wanted]);
        Buffer {
            start: bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT,
            bytes,
            spares: self.spares.clone(),
        }
    }

    fn open(&self, id: BlockId, length: usize, options: &mut OpenOptions) -> io::Result<File> {
        match options.custom_flags(libc::O_DIRECT).open(self.path(id, length)) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                options.custom_flags(0).open(self.path(id, length))
            }
            opened => opened,
        }
    }

    pub fn write(&self, id: BlockId, data: &[u8]) -> io::Result<()> {
        let mut buffer = self.buffer(data.len());
        let header = header(id, data);
        let file = &mut buffer.bytes[buffer.start..][..Self::file_bytes(data.len())];
        let (head, rest) = file.split_at_mut(ALIGNMENT);
        for (room, bytes) in [(head, &header[..]), (rest, data)] {
            room[..bytes.len()].copy_from_slice(bytes);
            room[bytes.len()..].fill(0);
        }
        let written = self
            .open(id, data.len(), OpenOptions::new().write(true).create(true))
            .and_then(|mut out| out.write_all(file));
        written.inspect_err(|_| self.remove(id, data.len()))
    }

    /// A file that is cut short or fails its checksum is `InvalidData`.
    pub fn read(&self, id: BlockId, length: usize) -> io::Result<Bytes> {
        let mut buffer = self.buffer(length);
        let file = &mut buffer.bytes[buffer.start..][..Self::file_bytes(length)];
        let read = self.open(id, length, OpenOptions::new().read(true))?.read(file)?;
        if read < file.len() || !file.starts_with(&header(id, &file[ALIGNMENT..][..length])) {
            return Err(damaged(&self.path(id, length), "is cut short or fails its checksum"));
        }
        let block = Bytes::from_owner(buffer).slice(ALIGNMENT..ALIGNMENT + length);
        // A short one would keep many times its size in padding.
        Ok(if length < 64 * ALIGNMENT { Bytes::copy_from_slice(&block) } else { block })
    }

    pub fn remove(&self, id: BlockId, length: usize) {
        let _ = fs::remove_file(self.path(id, length));
    }
}
