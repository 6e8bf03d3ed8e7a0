//! Cohorts as child processes.

use std::{collections::HashMap, path::PathBuf, process::Stdio, time::Duration};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tidecache_coordinator::Peer;
use tidecache_crds::Cohorts;
use tidecache_scaling::Launched;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// A cohort that fails before it listens stays listed this long, so it is not relaunched in a spin.
const FAILED_START_PAUSE: Duration = Duration::from_secs(1);

pub struct Children {
    program: PathBuf,
    cluster: String,
    cluster_id: String,
    launches: u64,
    roster: watch::Sender<Vec<Peer>>,
    started: HashMap<String, Started>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

struct Started {
    flags: Vec<String>,
    retire: CancellationToken,
}

impl Children {
    pub fn new(cluster: &str, cluster_id: &str) -> anyhow::Result<Self> {
        Ok(Self {
            program: std::env::current_exe()
                .context("cannot find this program, to start cohorts")?,
            cluster: cluster.to_owned(),
            cluster_id: cluster_id.to_owned(),
            launches: 0,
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
    pub fn launched(&mut self, spec: &Cohorts) -> Vec<Launched> {
        let roster = self.roster.borrow();
        self.started.retain(|name, _| roster.iter().any(|peer| peer.name == *name));
        let launched = |peer: &Peer| Launched {
            name: peer.name.clone(),
            ready: peer.ready,
            draining: peer.draining,
            outdated: self
                .started
                .get(&peer.name)
                .is_none_or(|started| started.flags != spec.flags()),
        };
        roster.iter().map(launched).collect()
    }

    /// Starts a cohort, and returns its name.
    pub fn launch(&mut self, spec: &Cohorts) -> anyhow::Result<String> {
        let name = format!("{}-cohort-{}", self.cluster, self.launches);
        self.launches += 1;
        let child = Command::new(&self.program)
            .args(["cohort", "--supervised", "--name", &name, "--cluster-id", &self.cluster_id])
            .args(spec.flags())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Ctrl-C is for the parent, which stops its children in order.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {}", self.program.display()))?;
        self.roster.send_modify(|roster| {
            roster.push(Peer { name: name.clone(), pid: child.id(), ..Peer::default() })
        });
        let retire = CancellationToken::new();
        self.started
            .insert(name.clone(), Started { flags: spec.flags().into(), retire: retire.clone() });
        let listing = Listing { roster: self.roster.clone(), name: name.clone() };
        self.tasks.spawn(supervise(child, listing, retire, self.stop.clone()));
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
    listing: Listing,
    retire: CancellationToken,
    stop: CancellationToken,
) {
    // The child lives for as long as this end of its standard input is open.
    let (_lifeline, stdout) = (child.stdin.take(), child.stdout.take());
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
            tracing::warn!("{} ended ({status}), and its entries are lost", listing.name);
        } else if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) {
            let _ = kill_process(pid, Signal::TERM);
            let _ = child.wait().await;
        }
    };
    if stop.run_until_cancelled(attend).await.is_none() {
        let _ = child.kill().await;
    }
    listing.unlist();
}
