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
        assert!(self.try_kill(), "{self:?} has ended already");
    }

    /// Whether it was still there.
    pub fn try_kill(self) -> bool {
        kill_process(self.0, Signal::KILL).is_ok()
    }

    pub fn terminate(self) {
        kill_process(self.0, Signal::TERM).unwrap();
    }

    pub fn pause(self) -> Paused {
        self.try_pause().expect("it has not ended")
    }

    pub fn try_pause(self) -> Option<Paused> {
        kill_process(self.0, Signal::STOP).ok().map(|()| Paused(self))
    }

    /// The process's resident memory that no file backs, unless it has ended.
    pub fn heap_bytes(self) -> Option<u64> {
        self.memory("RssAnon")
    }

    /// A figure of `/proc/PID/status`, in bytes.
    pub fn memory(self, field: &str) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        Some(status.split_once(field)?.1.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10)
    }

    /// The ticks are counted since the machine started.
    pub fn started_at_ticks(self) -> Option<u64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id())).ok()?;
        stat.rsplit_once(')')?.1.split_whitespace().nth(19)?.parse().ok()
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        let _ = kill_process(self.0.0, Signal::CONT);
    }
}
