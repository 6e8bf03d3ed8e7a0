//! Signals for the processes of a cluster that the tests have started.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

#[derive(Debug, Clone, Copy)]
pub struct Process(Pid);

/// Lets its process go on when it is dropped.
pub struct Paused(Process);

impl Process {
    /// A cohort in the status of `tidecache dev`.
    pub fn of(cohort: &serde_json::Value) -> Self {
        Self(Pid::from_raw(cohort["pid"].as_i64().unwrap() as i32).unwrap())
    }

    /// The one that has each of these among its arguments and environment. One of them must be
    /// unique to the test's own cluster.
    pub fn with(words: &[&str]) -> Option<Self> {
        let mut matches = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            let text = ["cmdline", "environ"]
                .map(|file| fs::read(entry.path().join(file)).unwrap_or_default())
                .concat();
            let has =
                |word: &&str| text.split(|&byte| byte == 0).any(|part| part == word.as_bytes());
            words.iter().all(has).then_some(Self(pid))
        });
        matches.next().filter(|_| matches.next().is_none())
    }

    pub fn id(self) -> i32 {
        self.0.as_raw_nonzero().get()
    }

    pub fn kill(self) {
        kill_process(self.0, Signal::KILL).unwrap();
    }

    pub fn terminate(self) {
        kill_process(self.0, Signal::TERM).unwrap();
    }

    pub fn pause(self) -> Paused {
        kill_process(self.0, Signal::STOP).unwrap();
        Paused(self)
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        let _ = kill_process(self.0.0, Signal::CONT);
    }
}
