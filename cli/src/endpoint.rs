//! Connecting to a cluster.

use std::{
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use tidecache_api::{
    access::{Access, Connection, Dialer},
    limits::MAX_MESSAGE_BYTES,
    ports,
    v1::cache_client::CacheClient,
};
use tidecache_crds::Span;
use tonic::Code;

const CONNECT_AGAIN_AFTER: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Endpoint {
    /// A coordinator's gRPC address, with http:// or https://
    #[arg(long, global = true, value_name = "URL", env = "TIDECACHE_ENDPOINT", default_value_t = format!("http://127.0.0.1:{}", ports::GRPC))]
    endpoint: String,
    /// The cluster's password, or a tenant's; in the environment, other users cannot see it
    #[arg(long, global = true, env = "TIDECACHE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// For https, the authority to trust in place of the system's
    #[arg(long, global = true, value_name = "PEM_FILE", env = "TIDECACHE_CA")]
    ca: Option<PathBuf>,
    /// How long to keep trying to connect, for a cluster that is just starting
    #[arg(long, global = true, value_name = "TIME", env = "TIDECACHE_WAIT", default_value = "0s")]
    wait: Span,
}

impl Endpoint {
    /// An endpoint with no password and no TLS.
    pub fn at(address: SocketAddr) -> Self {
        Self { endpoint: address.to_string(), password: None, ca: None, wait: Span(Duration::ZERO) }
    }

    pub async fn channel(&self) -> anyhow::Result<Connection> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let access = Access {
            password: self.password.clone(),
            authority: self.ca.as_ref().map(read).transpose()?,
        };
        let dialer = Dialer::new(&self.endpoint, &access)?;
        let started = Instant::now();
        let mut connected = dialer.connect().await;
        while connected.is_err() && started.elapsed() < self.wait.0 {
            tokio::time::sleep(CONNECT_AGAIN_AFTER).await;
            connected = dialer.connect().await;
        }
        connected.map_err(|error| {
            let error = anyhow::Error::from(error);
            let hint = if format!("{error:#}").contains("CaUsedAsEndEntity") {
                ", whose certificate is an authority's; make it with basicConstraints=CA:FALSE"
            } else {
                ""
            };
            error.context(format!("cannot connect to {}{hint}", self.endpoint))
        })
    }

    pub async fn cache(&self) -> anyhow::Result<CacheClient<Connection>> {
        Ok(CacheClient::new(self.channel().await?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

/// A failed call, without the metadata that `Status` would print.
pub fn failed(status: tonic::Status) -> anyhow::Error {
    let hint = match status.code() {
        Code::Cancelled | Code::Internal | Code::Unknown | Code::Unimplemented => {
            "; is the endpoint a coordinator's gRPC port, with the right scheme?"
        }
        Code::Unauthenticated => "; give it with --password or TIDECACHE_PASSWORD",
        _ => "",
    };
    anyhow::anyhow!("{} ({:?}){hint}", status.message(), status.code())
}
