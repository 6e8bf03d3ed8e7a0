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
use rustix::process::{Pid, Signal, kill_process};
use tidecache_api::{names, v1::Pool};
use tidecache_coordinator::Peer;
use tidecache_crds::CacheClusterSpec;
use tidecache_scaling::Launched;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{lifeline, secrets::Folders};

/// A cohort that fails before it listens stays listed this long, so it is not relaunched in a spin.
const FAILED_START_PAUSE: Duration = Duration::from_secs(1);
/// How long a cohort that has been removed may take to end.
const GRACE: Duration = Duration::from_secs(90);

pub struct Children {
    program: PathBuf,
    cluster: String,
    cluster_id: String,
    /// By pool.
    launches: [usize; 2],
    s3: OwnedFd,
    folders: Folders,
    roster: watch::Sender<Vec<Peer>>,
    started: HashMap<String, Started>,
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
        s3: OwnedFd,
        folders: Folders,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            program: std::env::current_exe()
                .context("cannot find this program, to start cohorts")?,
            cluster: cluster.to_owned(),
            cluster_id: cluster_id.to_owned(),
            launches: [0; 2],
            s3,
            folders,
            roster: watch::Sender::default(),
            started: HashMap::new(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn roster(&self) -> watch::Receiver<Vec<Peer>> {
        self.roster.subscribe()
    }

    /// The cohorts as the policy sees them, under today's spec.
    pub fn launched(&mut self, pool: Pool, spec: &CacheClusterSpec) -> Vec<Launched> {
        let (roster, flags) = (self.roster.borrow(), flags(pool, spec));
        self.started.retain(|name, _| roster.iter().any(|peer| peer.name == *name));
        let launched = |peer: &Peer| Launched {
            name: peer.name.clone(),
            ready: peer.ready,
            draining: peer.draining,
            outdated: self.started.get(&peer.name).is_none_or(|started| started.flags != flags),
        };
        roster.iter().filter(|peer| peer.pool == pool).map(launched).collect()
    }

    /// Starts a cohort, and returns its name.
    pub fn launch(&mut self, pool: Pool, spec: &CacheClusterSpec) -> anyhow::Result<String> {
        let name = names::cohort(&self.cluster, pool, self.launches[pool as usize]);
        self.launches[pool as usize] += 1;
        let is_edge = pool == Pool::Edge;
        let (lifeline, stdin) = lifeline::open(is_edge.then(|| self.s3.as_fd()))?;
        let child = Command::new(&self.program)
            .args([pool.role(), "--supervised", "--name", &name, "--cluster-id", &self.cluster_id])
            .args(flags(pool, spec))
            .args(["--secrets".as_ref(), self.folders.secrets.as_path()].iter().filter(|_| is_edge))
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
        self.tasks.spawn(supervise(child, lifeline, listing, retire, self.stop.clone()));
        Ok(name)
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
    retire: CancellationToken,
    stop: CancellationToken,
) {
    let stdout = child.stdout.take();
    let attend = async {
        let mut line = String::new();
        if let Some(stdout) = stdout {
            let _ = BufReader::new(stdout).read_line(&mut line).await;
        }
        match line.trim().parse() {
            Ok(address) => {
                listing.change(|peer| (peer.address, peer.ready) = (Some(address), true))
            }
            Err(_) => tokio::time::sleep(FAILED_START_PAUSE).await,
        }
        if let Some(Ok(status)) = retire.run_until_cancelled(child.wait()).await {
            tracing::warn!("{} ended ({status})", listing.name);
        } else if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) {
            let _ = kill_process(pid, Signal::TERM);
            if tokio::time::timeout(GRACE, child.wait()).await.is_err() {
                let _ = child.kill().await;
            }
        }
    };
    if stop.run_until_cancelled(attend).await.is_none() {
        let _ = child.kill().await;
    }
    listing.unlist();
}
