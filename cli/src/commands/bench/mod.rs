//! `bench`: the measurements behind `docs/performance.md`. Each prints one line of JSON.

mod edge;
mod grpc;
mod idle;
mod server;
mod store;
mod stream;
mod usage;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Load any server that speaks RESP, memcached's text protocol, or Tidecache's gRPC
    Server(server::Args),
    /// Measure the store in this process, with no network
    Store(store::Args),
    /// Encode a 6 + 3 stripe of 1 MiB chunks, and rebuild three of them
    Codec(edge::CodecArgs),
    /// Time the decisions of a full chunk cache
    Chunks(edge::ChunksArgs),
    /// Serve gRPC calls that do nothing, as a baseline; prints its address
    IdleServer,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Server(args) => server::run(args).await,
            Self::Store(args) => store::run(args),
            Self::Codec(args) => edge::codec(args),
            Self::Chunks(args) => edge::chunks(args),
            Self::IdleServer => idle::run().await,
        }
    }
}

const KEY_BYTES: usize = 16;

/// `key:` and twelve digits.
#[inline]
fn key(mut number: u64) -> [u8; KEY_BYTES] {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}
