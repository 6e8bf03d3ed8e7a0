//! `geo`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, process::ExitCode};

use tidecache_api::{
    limits::MAX_GEO_VALUE_BYTES,
    v1::{GeoKey, GeoPutRequest, GeoStatusRequest, geo_client::GeoClient},
};

use super::entries::{print_value, value_of};
use crate::{
    endpoint::{Endpoint, failed},
    process,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    endpoint: Endpoint,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print a key's value; exits with 1 if there is none
    Get {
        /// It must start with a group's prefix
        key: OsString,
    },
    /// Store a value
    Put {
        /// It must start with a group's prefix
        key: OsString,
        /// The value, or - for standard input
        #[arg(allow_negative_numbers = true)]
        value: OsString,
    },
    /// Delete a key
    Delete {
        /// It must start with a group's prefix
        key: OsString,
    },
    /// Show the sites, and each group's plan
    Status {
        /// Print JSON, with quorums and measurements
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(Args { command, endpoint }: Args) -> anyhow::Result<ExitCode> {
    let mut client = GeoClient::new(endpoint.channel().await?);
    let named = |key: OsString| GeoKey { key: key.into_vec().into() };
    match command {
        Command::Get { key } => {
            let read = client.get(named(key)).await.map_err(failed)?.into_inner();
            return print_value(read.found.then_some(&read.value));
        }
        Command::Put { key, value } => {
            client
                .put(GeoPutRequest {
                    key: named(key).key,
                    value: value_of(value, MAX_GEO_VALUE_BYTES)?.into(),
                })
                .await
        }
        Command::Status { json } => {
            let status = client.status(GeoStatusRequest {}).await.map_err(failed)?.into_inner();
            return if json {
                process::print_json(&status)
            } else {
                process::print(super::status::geo_notes(&status))
            }
            .map(|()| ExitCode::SUCCESS);
        }
        Command::Delete { key } => client.delete(named(key)).await,
    }
    .map(|_| ExitCode::SUCCESS)
    .map_err(failed)
}
