//! A cluster's folder as a `.tar.gz`, with no owners, times or absolute paths.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use rustix::fs::{XattrFlags, getxattr, setxattr};
use serde_json::Value;
use tidecache_e2e::repository;
use tokio::net::TcpSocket;

use crate::files_in;

/// A folder origin keeps an object's ETag and headers in this extended attribute, as JSON.
const ATTRIBUTE: &str = "user.tidecache.v1";
const ATTRIBUTE_IN_TAR: &str = "SCHILY.xattr.user.tidecache.v1";

/// A port that is bound and never listens, so it refuses connections as a dead cohort's does.
static DEAD_PORT: LazyLock<TcpSocket> = LazyLock::new(|| {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    socket
});

fn path_of(archive: &str) -> PathBuf {
    repository(&format!("edge/tests/cluster/release/{archive}.tar.gz"))
}

/// Packs the origins and the state, and refuses to replace an archive.
pub fn pack(folder: &Path, archive: &str) {
    let file = File::create_new(path_of(archive)).expect("an archive must never change");
    let mut tar = tar::Builder::new(GzEncoder::new(file, Compression::best()));
    for path in files_in(folder).iter().filter(|path| path.parent() != Some(folder)) {
        if let Some(note) = note_of(path) {
            tar.append_pax_extensions([(ATTRIBUTE_IN_TAR, &note[..])]).unwrap();
        }
        let bytes = fs::read(path).unwrap();
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        tar.append_data(&mut header, path.strip_prefix(folder).unwrap(), &bytes[..]).unwrap();
    }
    tar.into_inner().unwrap().finish().unwrap();
}

/// Calls `visit` with each file's path, bytes and attribute.
fn each_file(archive: &str, mut visit: impl FnMut(&str, Vec<u8>, Option<Vec<u8>>)) {
    let file = File::open(path_of(archive)).unwrap();
    for entry in tar::Archive::new(GzDecoder::new(file)).entries().unwrap() {
        let mut entry = entry.unwrap();
        let mut extensions = entry.pax_extensions().unwrap().into_iter().flatten().flatten();
        let note = extensions.find(|extension| extension.key() == Ok(ATTRIBUTE_IN_TAR));
        let note = note.map(|note| note.value_bytes().to_vec());
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes).unwrap();
        visit(entry.path().unwrap().to_str().unwrap(), bytes, note);
    }
}

/// One file's text, exactly as it was stored.
pub fn read(archive: &str, wanted: &str) -> String {
    let mut text = None;
    each_file(archive, |path, bytes, _| {
        if path == wanted {
            text = String::from_utf8(bytes).ok();
        }
    });
    text.expect(wanted)
}

pub fn unpack(archive: &str, folder: &Path, is_wanted: impl Fn(&str) -> bool) {
    each_file(archive, |name, mut bytes, note| {
        if !is_wanted(name) {
            return;
        }
        if name.ends_with("ring.json") {
            bytes = with_dead_ports(&bytes);
        }
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        if let Some(note) = note {
            set_note(&path, &note);
        }
    });
}

/// A coordinator dials the cohorts of a stored ring, whose ports may by now be another program's.
fn with_dead_ports(ring: &[u8]) -> Vec<u8> {
    let dead = DEAD_PORT.local_addr().unwrap();
    let mut ring: Value = serde_json::from_slice(ring).unwrap();
    for member in ring["members"].as_array_mut().unwrap() {
        let ports = member["ports"].as_object_mut().unwrap().values_mut();
        ports.filter(|port| **port != 0).for_each(|port| *port = dead.port().into());
    }
    for keeper in ring.get_mut("keepers").and_then(Value::as_array_mut).into_iter().flatten() {
        keeper["address"] = dead.to_string().into();
    }
    ring.to_string().into()
}

/// Replaces the bytes of a folder origin's file with zeros, and leaves its ETag as it was.
pub fn zero_unnoticed(path: &Path) {
    let note = note_of(path).unwrap();
    fs::write(path, vec![0; fs::metadata(path).unwrap().len() as usize]).unwrap();
    set_note(path, &note);
}

fn note_of(path: &Path) -> Option<Vec<u8>> {
    let mut note = vec![0; 4096];
    let length = getxattr(path, ATTRIBUTE, &mut note).ok()?;
    Some(note[..length].to_vec())
}

/// An attribute counts only while its stamp has the file's time, inode and length. No copy keeps
/// the inode, so this stamps it again, as the release would have.
fn set_note(path: &Path, note: &[u8]) {
    let about = fs::metadata(path).unwrap();
    let mut note: Value = serde_json::from_slice(note).unwrap();
    note["stamp"] = format!(
        "{:x}{:08x}{:x}{:x}-1",
        about.mtime(),
        about.mtime_nsec(),
        about.ino(),
        about.len()
    )
    .into();
    setxattr(path, ATTRIBUTE, note.to_string().as_bytes(), XattrFlags::empty())
        .expect("the temporary folder's file system keeps extended attributes");
}
