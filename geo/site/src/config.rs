//! What a site's server is started with.

use std::path::PathBuf;

use tidecache_crds::Geo;
use tidecache_frontend::net::Network;

pub struct Config {
    pub geo: Geo,
    pub folder: PathBuf,
    /// With an id, each call on the control port must carry it.
    pub cluster_id: Option<String>,
    /// The network to this cluster's coordinators.
    pub network: Network,
    /// The network to the other sites.
    pub peer_network: Network,
    /// All sites are on this machine, so the server adds the spec's round trips as delays.
    pub is_local: bool,
}
