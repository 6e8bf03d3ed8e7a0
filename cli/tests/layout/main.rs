//! Holds the shape of the code: which crates and modules may use which.

mod crates;
mod modules;

use std::path::{Path, PathBuf};

/// The Rust files in a folder and beneath it.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}
