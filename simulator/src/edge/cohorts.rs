//! Edge cohorts as processes that start and crash, on hosts that can be cut off.
//!
//! A crash cannot end the tasks that a cohort has spawned. Instead its host loses every connection
//! for good, and its disk moves to the next process, so nothing that they still do has any effect.

use std::{
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tempfile::TempDir;
use tidecache_api::ring::{Member, Ports};
use tidecache_edge::{Addresses, Config, DiskConfig, Embedded, Timing};
use tidecache_frontend::{Clients, net::Network};
use tidecache_origin::{Code, Error, Store};
use tokio::task::AbortHandle;

use super::{World, network, origins::Link, setting::origin_url};

pub const PODS: usize = 3;
pub const CLUSTER_ID: &str = "simulated";

/// What a process can reach.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reach {
    All,
    /// Clients and origins, and neither other cohorts nor the coordinators.
    CutOff,
    Crashed,
}

pub struct Host {
    pub name: String,
    pub reach: Mutex<Reach>,
}

impl Host {
    pub fn is(&self, reach: Reach) -> bool {
        *self.reach.lock() == reach
    }

    pub fn reaches_peers(&self) -> bool {
        self.is(Reach::All)
    }

    pub fn reaches_origins(&self) -> bool {
        !self.is(Reach::Crashed)
    }
}

pub struct Cohort {
    pub member: Member,
    pub host: Arc<Host>,
    pub edge: Embedded,
    upkeep: AbortHandle,
}

/// Each pod's disk. A seed syncs hundreds of files, so they are kept in memory where that is possible.
pub struct Disks {
    folder: TempDir,
    current: Mutex<[Option<PathBuf>; PODS]>,
}

impl Disks {
    pub fn new() -> io::Result<Self> {
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        Ok(Self { folder, current: Mutex::default() })
    }

    /// The pod's disk under a new path, out of reach of the process that had it.
    fn attach(&self, pod: usize, incarnation: u64) -> io::Result<PathBuf> {
        let path = self.folder.path().join(incarnation.to_string());
        if let Some(old) = self.current.lock()[pod].replace(path.clone()) {
            // A new folder has no lock on it.
            move_contents(&old, &path)?;
        }
        Ok(path)
    }
}

fn move_contents(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        fs::rename(entry.path(), to.join(entry.file_name()))?;
    }
    fs::remove_dir(from)
}

impl World {
    pub fn cohort(&self, pod: usize) -> Option<Arc<Cohort>> {
        self.cohorts.lock().get(pod).cloned().flatten()
    }

    pub fn running(&self) -> Vec<Arc<Cohort>> {
        self.cohorts.lock().iter().flatten().cloned().collect()
    }

    pub fn crash_cohort(&self, pod: usize) {
        let Some(cohort) = self.cohorts.lock()[pod].take() else { return };
        self.note(|| format!("{} crashes", cohort.host.name));
        *cohort.host.reach.lock() = Reach::Crashed;
        cohort.upkeep.abort();
    }

    pub fn start_cohort(self: &Arc<Self>, pod: usize, disks: &Disks) -> Result<(), String> {
        let name = format!("edge-{pod}");
        let failed = |error: &dyn std::error::Error| format!("{name} cannot start: {error:?}");
        let incarnation = Member::incarnation_from(tidecache_machine::random());
        let host = Arc::new(Host { name: name.clone(), reach: Reach::All.into() });
        let folder = self.setting.writes_back.then(|| disks.attach(pod, incarnation));
        let folder = folder.transpose().map_err(|error| failed(&error))?;
        let address = crate::address(pod);
        let config = Config {
            name: name.clone(),
            cluster_id: CLUSTER_ID.to_owned(),
            capacity_bytes: 1 << 20,
            buckets: vec![self.setting.bucket()],
            disk: folder.map(|folder| DiskConfig { folder, cache_bytes: 0 }),
            network: self.network_of(&host),
            clients: Clients::default(),
            timing: Timing {
                keep_idle: Duration::from_secs(3600),
                repair_every: self.setting.repair_every,
                abandon_after: Duration::from_secs(3600),
            },
            addresses: Addresses { control: address, grpc: address, s3: address, nbd: address },
        };
        let open = |origin: &tidecache_origin::Config| {
            let position = (0..self.origins.len()).find(|&n| origin_url(n) == origin.url);
            let unknown = || Error::misconfigured(Code::NoSuchBucket, &origin.url);
            let position = position.ok_or_else(unknown)?;
            Ok(Arc::new(Link { world: self.clone(), host: host.clone(), position })
                as Arc<dyn Store>)
        };
        let edge = Embedded::new(&config, incarnation, &open, self.options.shortcut);
        let edge = edge.map_err(|error| failed(&error))?;
        self.note(|| format!("{name} starts"));
        let cohort = Cohort {
            member: Member { name, incarnation, host: address.ip(), ports: Ports::default() },
            upkeep: tokio::spawn(edge.clone().run()).abort_handle(),
            host,
            edge,
        };
        let mut cohorts = self.cohorts.lock();
        cohorts.resize(PODS, None);
        cohorts[pod] = Some(cohort.into());
        Ok(())
    }

    fn network_of(self: &Arc<Self>, host: &Arc<Host>) -> Network {
        let world = self.clone();
        let host = host.clone();
        Network::simulated(move |to: SocketAddr| network::dial(&world, &host, crate::pod_at(to)))
    }
}
