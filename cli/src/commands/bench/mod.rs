//! `bench`: the measurements behind `docs/performance.md`. Each prints one line of JSON.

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
    /// Serve gRPC calls that do nothing, as a baseline; prints its address
    IdleServer,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Server(args) => server::run(args).await,
            Self::Store(args) => store::run(args),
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
