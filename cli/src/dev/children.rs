//! Cohorts as child processes.

use std::{
    collections::HashMap,
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::PathBuf,
    process::Stdio,
    time::Duration,
};

use anyhow::Context;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tidecache_api::{names, v1::Pool};
use tidecache_coordinator::Peer;
use tidecache_crds::CacheClusterSpec;
use tidecache_scaling::Launched;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
    task::JoinHandle,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{lifeline, secrets::Folders};

/// A cohort that fails before it listens stays listed this long, so it is not relaunched in a spin.
const FAILED_START_PAUSE: Duration = Duration::from_secs(1);
/// How long a cohort that has been removed may take to end.
const GRACE: Duration = Duration::from_secs(90);
const CHECK_STOPPED_EVERY: Duration = Duration::from_millis(100);

pub struct Children {
    program: PathBuf,
    cluster: String,
    cluster_id: String,
    /// How many cohorts each pool has launched.
    launches: [usize; 2],
    /// The listeners for S3 and NBD.
    listeners: [OwnedFd; 2],
    /// Has a folder for each edge cohort that has a disk.
    disks: PathBuf,
    folders: Folders,
    roster: watch::Sender<Vec<Peer>>,
    started: HashMap<String, Started>,
    /// Each child's task by its name, until its process has ended, listed or not.
    running: HashMap<String, JoinHandle<()>>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

struct Started {
    flags: Vec<String>,
    retire: CancellationToken,
}

fn flags(pool: Pool, spec: &CacheClusterSpec) -> Vec<String> {
    match pool {
        Pool::Keys => spec.cohorts.flags(),
        Pool::Edge => spec.edge.flags(),
    }
}

impl Children {
    pub fn new(
        cluster: &str,
        cluster_id: &str,
        listeners: [OwnedFd; 2],
        disks: PathBuf,
        folders: Folders,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            program: std::env::current_exe()
                .context("cannot find this program, to start cohorts")?,
            cluster: cluster.to_owned(),
            cluster_id: cluster_id.to_owned(),
            launches: [0; 2],
            listeners,
            disks,
            folders,
            roster: watch::Sender::default(),
            started: HashMap::new(),
            running: HashMap::new(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn roster(&self) -> watch::Receiver<Vec<Peer>> {
        self.roster.subscribe()
    }

    /// The cohorts as the policy sees them, under today's spec.
    pub fn launched(&mut self, pool: Pool, spec: &CacheClusterSpec) -> Vec<Launched> {
        let roster = self.roster.borrow();
        let flags = flags(pool, spec);
        self.started.retain(|name, _| roster.iter().any(|peer| peer.name == *name));
        let launched = |peer: &Peer| Launched {
            name: peer.name.clone(),
            ready: peer.ready,
            draining: peer.draining,
            outdated: self.started.get(&peer.name).is_none_or(|started| started.flags != flags),
        };
        roster.iter().filter(|peer| peer.pool == pool).map(launched).collect()
    }

    pub fn is_running(&self, name: &str) -> bool {
        self.running.get(name).is_some_and(|task| !task.is_finished())
    }

    /// With disks, names are used again, so that a cohort starts warm.
    pub fn free_name(&mut self, pool: Pool, spec: &CacheClusterSpec) -> String {
        let reuses = pool == Pool::Edge && spec.edge.disk().is_some();
        let first = if reuses { 0 } else { self.launches[pool as usize] };
        self.launches[pool as usize] += 1;
        (first..)
            .map(|ordinal| names::cohort(&self.cluster, pool, ordinal))
            .find(|name| !self.is_running(name))
            .unwrap_or_default()
    }

    pub fn launch(
        &mut self,
        pool: Pool,
        spec: &CacheClusterSpec,
        name: &str,
    ) -> anyhow::Result<()> {
        let name = name.to_owned();
        let is_edge = pool == Pool::Edge;
        let disk = Some(self.disks.join(&name))
            .filter(|folder| is_edge && (spec.edge.disk().is_some() || folder.exists()));
        let (lifeline, stdin) =
            lifeline::open(is_edge.then(|| self.listeners.each_ref().map(AsFd::as_fd)))?;
        let child = Command::new(&self.program)
            .args([pool.role(), "--supervised", "--name", &name, "--cluster-id", &self.cluster_id])
            .args(flags(pool, spec))
            .args(["--secrets".as_ref(), self.folders.secrets.as_path()].iter().filter(|_| is_edge))
            .args(disk.iter().flat_map(|folder| ["--disk".as_ref(), folder.as_path()]))
            .args(self.folders.flags(&spec.security).words())
            .stdin(stdin)
            .stdout(Stdio::piped())
            // Ctrl-C is for the parent, which stops its children in order.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {}", self.program.display()))?;
        self.roster.send_modify(|roster| {
            roster.push(Peer { name: name.clone(), pool, pid: child.id(), ..Peer::default() })
        });
        let retire = CancellationToken::new();
        self.started
            .insert(name.clone(), Started { flags: flags(pool, spec), retire: retire.clone() });
        let listing = Listing { roster: self.roster.clone(), name: name.clone() };
        self.running.retain(|_, task| !task.is_finished());
        self.running.insert(
            name,
            self.tasks.spawn(supervise(child, lifeline, listing, disk, retire, self.stop.clone())),
        );
        Ok(())
    }

    pub fn drain(&self, name: &str) {
        Listing { roster: self.roster.clone(), name: name.to_owned() }
            .change(|peer| peer.draining = true);
    }

    pub fn remove(&mut self, name: &str) {
        Listing { roster: self.roster.clone(), name: name.to_owned() }.unlist();
        self.started.remove(name).inspect(|started| started.retire.cancel());
    }

    /// Ends every child, and waits for them.
    pub async fn stop(self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// One cohort's place in the roster.
struct Listing {
    roster: watch::Sender<Vec<Peer>>,
    name: String,
}

impl Listing {
    fn change(&self, change: impl FnOnce(&mut Peer)) {
        self.roster.send_modify(|roster| {
            roster.iter_mut().find(|peer| peer.name == self.name).map_or((), change)
        });
    }

    fn unlist(&self) {
        self.roster.send_modify(|roster| roster.retain(|peer| peer.name != self.name));
    }
}

async fn supervise(
    mut child: Child,
    _lifeline: UnixStream,
    listing: Listing,
    disk: Option<PathBuf>,
    retire: CancellationToken,
    stop: CancellationToken,
) {
    let mut stdout = child.stdout.take();
    let attend = async {
        let serve = async {
            let mut line = String::new();
            if let Some(stdout) = &mut stdout {
                let _ = BufReader::new(stdout).read_line(&mut line).await;
            }
            match line.trim().parse() {
                Ok(address) => listing.change(|peer| {
                    peer.address = Some(address);
                    peer.ready = true;
                }),
                Err(_) => tokio::time::sleep(FAILED_START_PAUSE).await,
            }
            child.wait().await
        };
        if let Some(Ok(status)) = retire.run_until_cancelled(serve).await {
            tracing::warn!("{} ended ({status})", listing.name);
        } else if end(&mut child).await
            && let Some(disk) = disk
        {
            let _ = tokio::fs::remove_dir_all(disk).await;
        }
    };
    if stop.run_until_cancelled(attend).await.is_none() {
        let _ = child.kill().await;
    }
    listing.unlist();
}

/// Asks a cohort to end, and kills it if it cannot or does not. Says whether it exited with 0, which
/// it does only if its disk is clean.
async fn end(child: &mut Child) -> bool {
    let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) else { return false };
    let _ = kill_process(pid, Signal::TERM);
    tokio::select! {
        status = child.wait() => return status.is_ok_and(|status| status.success()),
        _ = tokio::time::timeout(GRACE, until_stopped(pid)) => {}
    }
    let _ = child.kill().await;
    false
}

/// Completes once a signal such as SIGSTOP has stopped the child, which then acts only on SIGKILL.
async fn until_stopped(pid: Pid) {
    let options = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    while !waitid(WaitId::Pid(pid), options).is_ok_and(|status| status.is_some()) {
        tokio::time::sleep(CHECK_STOPPED_EVERY).await;
    }
}
