//! Every site of `spec.geo` as a child process. Each keeps its ports, and is started again if it ends.

use std::{
    collections::BTreeMap, ffi::OsString, net::TcpListener, os::fd::AsFd, path::Path, sync::Arc,
    time::Duration,
};

use tidecache_crds::{CacheClusterSpec, Geo};
use tidecache_frontend::net;
use tokio::{process::Command, sync::watch};
use tokio_util::task::AbortOnDropHandle;

use super::{lifeline, secrets::Folders};

const RESTART_AFTER: Duration = Duration::from_millis(500);

struct Site {
    /// The listeners for clients and coordinators, and for other sites.
    listeners: Arc<[TcpListener; 2]>,
    flags: Vec<OsString>,
    task: Option<AbortOnDropHandle<()>>,
}

impl Site {
    fn bind() -> anyhow::Result<Self> {
        let bind = || anyhow::Ok(net::bind("a site", ([127, 0, 0, 1], 0).into())?.0.into_std()?);
        Ok(Self { listeners: Arc::new([bind()?, bind()?]), flags: Vec::new(), task: None })
    }

    fn address(&self, listener: usize) -> std::io::Result<String> {
        Ok(self.listeners[listener].local_addr()?.to_string())
    }
}

/// Follows the spec until it is dropped, and keeps `own` at the address of the cluster's own site.
pub async fn run(
    mut specs: watch::Receiver<CacheClusterSpec>,
    folder: &Path,
    folders: &Folders,
    own: watch::Sender<String>,
) -> anyhow::Result<()> {
    let mut sites = BTreeMap::<String, Site>::new();
    loop {
        let mut geo = specs.borrow_and_update().geo.clone().unwrap_or_default();
        sites.retain(|name, _| geo.sites.iter().any(|site| site.name == *name));
        for site in &mut geo.sites {
            if !sites.contains_key(&site.name) {
                sites.insert(site.name.clone(), Site::bind()?);
            }
            site.endpoint = sites[&site.name].address(1)?;
        }
        own.send_replace(
            sites.get(&geo.site).map(|site| site.address(0)).transpose()?.unwrap_or_default(),
        );
        for (name, site) in &mut sites {
            // Only the planner needs the groups, so an edit to them restarts no other.
            let groups = if geo.planner() == name { geo.groups.clone() } else { Vec::new() };
            let mut flags = vec![
                Geo { site: name.clone(), groups, ..geo.clone() }.flag().into(),
                "--disk".into(),
                folder.join(name).into(),
            ];
            let peer_tls =
                (!geo.tls_secret.is_empty()).then(|| folders.secrets.join(&geo.tls_secret));
            for (flag, folder) in
                [("--peer-tls", peer_tls), ("--internal-tls", folders.internal_tls.clone())]
            {
                flags.extend(folder.into_iter().flat_map(|folder| [flag.into(), folder.into()]));
            }
            if flags != site.flags {
                site.flags = flags.clone();
                site.task = Some(AbortOnDropHandle::new(tokio::spawn(supervise(
                    name.clone(),
                    flags,
                    site.listeners.clone(),
                ))));
            }
        }
        if specs.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

async fn supervise(name: String, flags: Vec<OsString>, listeners: Arc<[TcpListener; 2]>) {
    let run = async || {
        let (_lifeline, stdin) = lifeline::open(Some(listeners.each_ref().map(AsFd::as_fd)))?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["site", "--supervised"])
            .args(&flags)
            .stdin(stdin)
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?
            .wait()
            .await
    };
    // The process that this one replaces must first let go of its database.
    tokio::time::sleep(RESTART_AFTER / 10).await;
    loop {
        let outcome =
            run().await.map_or_else(|error| error.to_string(), |status| status.to_string());
        tracing::warn!("the site {name} ended ({outcome})");
        tokio::time::sleep(RESTART_AFTER).await;
    }
}
