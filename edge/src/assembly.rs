//! Builds a cohort's parts from the bottom up, and hands each what it needs.

use std::sync::Arc;

use futures::future::join_all;
use tidecache_api::{
    internal::Report,
    v1::{objects_server::ObjectsServer, volumes_server::VolumesServer},
};
use tidecache_disk::Disk;
use tidecache_frontend::{keepers::KeeperClient, samples};
use tidecache_origin::{Config as OriginConfig, Layout, Opener};
use tokio::sync::watch;
use tonic::service::{Routes, interceptor::InterceptedService};

use crate::{
    bucket::Bucket,
    cache::Cache,
    config::{Config, Options, Shortcut, Storage, Striping, Timing},
    control::{self, Control},
    doors::{grpc, nbd, s3::S3},
    error::{Error, ServeError},
    existing::{self, ExistingBucket, Fetcher, Trust, WatchedOrigin},
    keeper::{self, Keeper, KeeperDisk, LocalVolumes},
    peers::Peers,
    reports::Reports,
    striped::{self, Striped, StripedBucket},
    transfer::Budgets,
    write_back::{Buckets, ServedBucket},
};

/// The share of the capacity that is set aside for manifests and ETags.
const MANIFEST_SHARE: u64 = 16;

/// What a simulation gives a cohort in place of the real world. Its disk has only dirty data.
#[derive(Clone, Copy)]
pub struct Simulated<'a> {
    /// This gives the store of each origin.
    pub open: Opener<'a>,
    pub shortcut: Option<Shortcut>,
}

/// The top of a cohort: what a server or a simulation calls.
pub struct Assembly {
    pub control: Arc<Control>,
    pub s3: Arc<S3>,
    pub nbd: Arc<nbd::Backend>,
    /// The services of the control port.
    pub routes: Routes,
    striped: Arc<Striped>,
    timing: Timing,
}

impl Assembly {
    /// With a disk, this blocks while it finds what is there.
    pub fn new(
        config: &Config,
        options: Options,
        report: Report,
        simulated: Option<Simulated>,
    ) -> Result<Self, ServeError> {
        let open = simulated.map(|it| it.open);
        let incarnation = report.incarnation;
        let peers = Arc::new(Peers::new(&config.cluster_id, incarnation, config.network.clone()));
        let reports = Arc::new(Reports::new(report));
        let budgets = Budgets::default();
        let (stores, sources) = open_origins(config, &options, open)?;

        let disk_error = |error| {
            let folder = config.disk.as_ref().map(|disk| disk.folder.clone());
            ServeError::Disk(folder.unwrap_or_default(), error)
        };
        let disk = config.disk.as_ref().map(|disk| Disk::open(&disk.folder));
        let disk = disk.transpose().map_err(disk_error)?;
        let block_files = disk.as_ref().zip(config.disk.as_ref()).filter(|_| simulated.is_none());
        let block_files = block_files.map(|(disk, config)| (disk.blocks(), config.cache_bytes));
        let manifest_bytes = config.capacity_bytes / MANIFEST_SHARE;
        let cache = Arc::new(Cache::new(config, manifest_bytes, block_files));

        let shortcut = simulated.and_then(|it| it.shortcut);
        let left_bytes = manifest_bytes as usize - sources.len() * etag_bytes(config);
        let striped = Striped::new(stores, &peers, &cache, &budgets, left_bytes, shortcut);
        let striped = Arc::new(striped);
        let fetcher = Arc::new(Fetcher::new(&peers, &cache, &budgets));
        let stored = stored_buckets(config, &striped, &peers, &sources, &fetcher);

        let disk = disk.map(|disk| KeeperDisk::open(disk, &config.buckets, &stored));
        let keeper = Arc::new(Keeper::new(disk.transpose().map_err(disk_error)?, &peers, &reports));
        let keepers = keeper_client(config, &peers);
        let served = config.buckets.iter().zip(stored);
        let served = served.map(|(it, stored)| ServedBucket::new(it, stored, &keepers, &peers));
        let buckets = Arc::new(Buckets::new(served.collect()));

        let receiving = budgets.receiving.clone();
        let s3 = S3::new(buckets.clone(), config.clients.clone(), receiving, options, incarnation);
        let nbd = nbd::Backend {
            buckets: buckets.clone(),
            clients: config.clients.clone(),
            local: LocalVolumes(keeper.clone()),
            remote: keepers,
            receiving: budgets.receiving,
            reports: reports.clone(),
        };
        let control = Arc::new(Control {
            home: striped.home.clone(),
            stripes: striped.stripes.clone(),
            clients: config.clients.clone(),
            settled_epoch: watch::Sender::new(0),
            buckets,
            keeper,
            cache,
            peers,
            reports,
        });
        let routes = routes(&control, &striped, fetcher, sources);
        Ok(Self { control, s3: s3.into(), nbd: nbd.into(), routes, striped, timing: config.timing })
    }

    pub fn objects(&self) -> grpc::Service {
        grpc::Service(self.control.buckets.clone())
    }

    /// Does the background work, apart from reports and sizing, until it is dropped.
    pub async fn run(&self) {
        let control = &self.control;
        futures::join!(
            control::upkeep::run(control, self.timing.keep_idle),
            join_all(control.buckets.iter().map(|bucket| bucket.stored().run())),
            control.keeper.run(),
            striped::tidy::run(&self.striped),
        );
    }

    /// Completes once nothing is left to tidy up, and the disk has ended its terms.
    pub async fn finish(&self) {
        self.striped.chores.done().await;
        self.control.keeper.resigned().await;
    }
}

/// The origins of the erasure-coded buckets and of the existing ones, each in the order of the spec.
type Origins = (Vec<Arc<tidecache_bucket::Bucket>>, Vec<Arc<WatchedOrigin>>);

/// Each existing bucket's part of the memory for manifests and ETags.
fn etag_bytes(config: &Config) -> usize {
    (config.capacity_bytes / MANIFEST_SHARE) as usize / config.buckets.len().max(1)
}

fn open_origins(
    config: &Config,
    options: &Options,
    simulated: Option<Opener>,
) -> Result<Origins, ServeError> {
    let mut stores = Vec::new();
    let mut sources = Vec::new();
    for bucket in &config.buckets {
        let own = options.buckets.get(&bucket.name).cloned().unwrap_or_default();
        let open = |origin: &OriginConfig, position: Option<usize>, layout| match simulated {
            Some(open) => open(origin),
            None => {
                let access = position.and_then(|n| own.access.get(n)).cloned().unwrap_or_default();
                tidecache_origin::open_with(origin, &access, layout)
            }
        };
        match &bucket.storage {
            Storage::Plain { origin, revalidate_after } => {
                let trust = Trust {
                    fresh_for: *revalidate_after,
                    stale_for: own.serve_stale_for,
                    most_bytes: etag_bytes(config),
                };
                let store = open(origin, Some(0), Layout::Objects).map_err(Error::from)?;
                sources.push(WatchedOrigin::new(&bucket.name, origin, store, trust));
            }
            Storage::Striped(Striping { storage, .. }) => {
                let open = |origin: &OriginConfig| {
                    let position = storage.origins.iter().position(|it| it == origin);
                    open(origin, position, Layout::ErasureCoded)
                };
                stores.push(tidecache_bucket::Bucket::open_with(storage, &open)?);
            }
        }
    }
    Ok((stores, sources))
}

/// Each bucket of the spec as its origins have it.
fn stored_buckets(
    config: &Config,
    striped: &Arc<Striped>,
    peers: &Arc<Peers>,
    sources: &[Arc<WatchedOrigin>],
    fetcher: &Arc<Fetcher>,
) -> Vec<Arc<dyn Bucket>> {
    let mut striped_ids = 0..;
    let mut sources = sources.iter().cloned();
    let stored = config.buckets.iter().map_while(|bucket| -> Option<Arc<dyn Bucket>> {
        Some(match bucket.storage {
            Storage::Striped(_) => {
                let id = striped_ids.next()?;
                Arc::new(StripedBucket::new(id, striped.clone(), peers, config.timing))
            }
            Storage::Plain { .. } => {
                Arc::new(ExistingBucket::new(sources.next()?, fetcher.clone()))
            }
        })
    });
    stored.collect()
}

fn keeper_client(config: &Config, peers: &Peers) -> KeeperClient {
    let with_volumes = config.buckets.iter().filter(|bucket| bucket.has_volumes());
    let with_volumes = Vec::from_iter(with_volumes.map(|bucket| bucket.name.clone()));
    let has_volumes = move |name: &str| with_volumes.iter().any(|it| it == name);
    KeeperClient::new(peers.rings(), config.network.clone(), has_volumes)
}

/// The services of the control port. Those whose messages name no cluster check the caller's.
fn routes(
    control: &Arc<Control>,
    striped: &Arc<Striped>,
    fetcher: Arc<Fetcher>,
    sources: Vec<Arc<WatchedOrigin>>,
) -> Routes {
    let check = || control.peers.cluster_check();
    let objects = ObjectsServer::new(grpc::Service(control.buckets.clone()));
    let heir = control.clone();
    Routes::new(InterceptedService::new(objects, check()))
        .add_service(samples::service(move |target, sample| {
            heir.peers.check_identity(&target.cluster_id, target.incarnation)?;
            heir.cache.curve.inherit(sample);
            Ok(())
        }))
        .add_service(control::service(control.clone()))
        .add_service(InterceptedService::new(striped::service(striped.clone()), check()))
        .add_service(InterceptedService::new(existing::service(fetcher, sources), check()))
        .add_service(InterceptedService::new(keeper::service(control.keeper.clone()), check()))
        .add_service(VolumesServer::with_interceptor(LocalVolumes(control.keeper.clone()), check()))
        .prepare()
}
