//! Connecting to a cluster.

use std::time::Duration;

use anyhow::{Context, ensure};
use tidecache_api::{limits::MAX_MESSAGE_BYTES, ports, v1::cache_client::CacheClient};
use tonic::{Code, transport::Channel};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Endpoint {
    /// A coordinator's gRPC address
    #[arg(long, value_name = "URL", env = "TIDECACHE_ENDPOINT", default_value_t = format!("http://127.0.0.1:{}", ports::GRPC))]
    pub endpoint: String,
}

impl Endpoint {
    pub async fn channel(&self) -> anyhow::Result<Channel> {
        let url = if self.endpoint.contains("://") {
            self.endpoint.clone()
        } else {
            format!("http://{}", self.endpoint)
        };
        ensure!(url.starts_with("http://"), "--endpoint must be http://HOST:PORT, not {url}");
        let endpoint = Channel::from_shared(url.clone())
            .with_context(|| format!("--endpoint {url} is not a URL"))?;
        let endpoint =
            endpoint.connect_timeout(CONNECT_TIMEOUT).http2_keep_alive_interval(CONNECT_TIMEOUT);
        endpoint.connect().await.with_context(|| format!("cannot connect to {url}"))
    }

    pub async fn cache(&self) -> anyhow::Result<CacheClient<Channel>> {
        Ok(CacheClient::new(self.channel().await?).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

/// A failed call, without the metadata that `Status` would print.
pub fn failed(status: tonic::Status) -> anyhow::Error {
    let is_garbled = matches!(
        status.code(),
        Code::Cancelled | Code::Internal | Code::Unknown | Code::Unimplemented
    );
    let hint = if is_garbled { "; is the endpoint a coordinator's gRPC port?" } else { "" };
    anyhow::anyhow!("{} ({:?}){hint}", status.message(), status.code())
}
