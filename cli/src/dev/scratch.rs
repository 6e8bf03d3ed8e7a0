//! Temporary folders that go away however `dev` ends.
//!
//! A process that is killed cannot clean up. So each folder has a janitor: a child that waits for
//! its standard input to close, and then removes the folder. In an orderly end it is not needed.

use std::{
    fs::{self, Permissions},
    io::{self, Read},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, ensure};
use tempfile::TempDir;

/// The part of a state folder that may have dirty data.
pub const DISKS: &str = "disks";
const PREFIX: &str = "tidecache-";
/// Children that are still ending can write to the folder while the janitor empties it.
const ATTEMPTS: usize = 20;
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// A folder that only this user can read, since it may hold Secrets.
pub struct Scratch {
    folder: TempDir,
    _janitor: Janitor,
}

struct Janitor(Child);

impl Scratch {
    /// `purpose` becomes a part of its name.
    pub fn new(purpose: &str) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix(&format!("{PREFIX}{purpose}-"))
            .permissions(Permissions::from_mode(0o700))
            .tempdir()?;
        let janitor = Command::new(std::env::current_exe()?)
            .arg("janitor")
            .arg(folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            // What ends the parent's whole group, such as a closed terminal, must not end it too.
            .process_group(0)
            .spawn()
            .context("cannot start a process to clean up after this one")?;
        Ok(Self { folder, _janitor: Janitor(janitor) })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Leaves the folder in place for good.
    pub fn keep(self) -> PathBuf {
        self.folder.keep()
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The janitor's whole work. It blocks until the parent has ended.
pub fn clean_up_after_parent(folder: &Path) -> anyhow::Result<()> {
    let shown = folder.display();
    let name = folder.file_name().unwrap_or_default();
    ensure!(name.to_string_lossy().starts_with(PREFIX), "{shown} is not a temporary folder of dev");
    io::stdin().read_to_end(&mut Vec::new())?;
    ensure!(
        !fs::read_dir(folder.join(DISKS)).is_ok_and(|mut disks| disks.next().is_some()),
        "dirty data may be left; run dev again with --state-dir {shown}"
    );
    for _ in 1..ATTEMPTS {
        if fs::remove_dir_all(folder).is_ok() || !folder.exists() {
            return Ok(());
        }
        std::thread::sleep(RETRY_AFTER);
    }
    fs::remove_dir_all(folder).with_context(|| format!("cannot remove {shown}"))
}
