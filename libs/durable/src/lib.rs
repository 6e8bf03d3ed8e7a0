//! Changes to files that survive a crash once they return. A name is on disk only after its folder
//! has been synced.
//!
//! This crate depends on no other crate of the project.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::Path,
};

/// A crash leaves the old contents or the new, and so may a failure. The draft lies beside the file,
/// with the extension `partial`, so one caller at a time may replace it.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("partial");
    let mut file = File::create(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    sync_parent(path)
}

/// A file that is not there is no failure.
pub fn remove_file(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => sync_parent(path),
    }
}

/// Makes a folder under `root`, and has the way to it on disk.
pub fn make_folder(root: &Path, path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)?;
    path.ancestors().take_while(|folder| folder.starts_with(root)).try_for_each(sync_folder)
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), sync_folder)
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_replaced_whole_despite_a_draft_that_a_crash_left() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ring.json");
        replace_file(&path, b"first").unwrap();
        fs::write(path.with_extension("partial"), "longer, and torn").unwrap();
        replace_file(&path, b"next").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"next");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
