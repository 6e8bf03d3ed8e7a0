//! `volume`.

use indicatif::BinaryBytes;
use serde_json::json;
use tidecache_api::v1::{self, VolumeInfo, VolumeName, WritePolicy, volumes_client::VolumesClient};
use tidecache_crds::Size;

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
    /// Print the volumes as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a volume of zeros
    Create {
        /// The bucket, and the volume in it
        #[arg(value_name = "BUCKET/VOLUME", value_parser = parse_name)]
        volume: VolumeName,
        /// Such as 10Gi
        #[arg(long)]
        size: Size,
        /// Whether a write is answered before the origin has it
        #[arg(long, default_value = "back")]
        write_policy: Policy,
    },
    /// Show a bucket's volumes
    List {
        /// A bucket with `volumes` in its spec
        bucket: String,
    },
    /// Make a volume that starts as a copy of another, without copying its data
    Clone {
        /// The volume to copy
        #[arg(value_name = "BUCKET/VOLUME", value_parser = parse_name)]
        source: VolumeName,
        /// In the same bucket
        new_name: String,
    },
    /// Grow a volume or change its write policy, even while it is in use
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        /// The bucket, and the volume in it
        #[arg(value_name = "BUCKET/VOLUME", value_parser = parse_name)]
        volume: VolumeName,
        /// The new size, no less than the old
        #[arg(long, group = "change")]
        size: Option<Size>,
        /// Whether a write is answered before the origin has it
        #[arg(long, group = "change")]
        write_policy: Option<Policy>,
    },
    /// Cut off a volume's writer, such as one that hangs, so that another can write
    Detach {
        /// The bucket, and the volume in it
        #[arg(value_name = "BUCKET/VOLUME", value_parser = parse_name)]
        volume: VolumeName,
    },
    /// Remove a volume that has no writer; its clones stay whole
    Delete {
        /// The bucket, and the volume in it
        #[arg(value_name = "BUCKET/VOLUME", value_parser = parse_name)]
        volume: VolumeName,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    Back = WritePolicy::Back as isize,
    Through = WritePolicy::Through as isize,
}

fn parse_name(text: &str) -> Result<VolumeName, &'static str> {
    let (bucket, name) = text.split_once('/').ok_or("expected BUCKET/VOLUME")?;
    Ok(VolumeName { bucket: bucket.to_owned(), name: name.to_owned() })
}

pub async fn run(Args { command, endpoint, json }: Args) -> anyhow::Result<()> {
    let mut client = VolumesClient::new(endpoint.channel().await?);
    let one = |answer: tonic::Response<VolumeInfo>| vec![answer.into_inner()];
    let volumes = match command {
        Command::Create { volume, size, write_policy } => client
            .create(v1::CreateVolumeRequest {
                volume: Some(volume),
                size: size.0,
                write_policy: write_policy as i32,
            })
            .await
            .map(one),
        Command::List { bucket } => client
            .list(v1::ListVolumesRequest { bucket })
            .await
            .map(|listed| listed.into_inner().volumes),
        Command::Clone { source, new_name } => {
            let new_name = new_name
                .strip_prefix(&format!("{}/", source.bucket))
                .unwrap_or(&new_name)
                .to_owned();
            client
                .clone_volume(v1::CloneVolumeRequest { volume: Some(source), new_name })
                .await
                .map(one)
        }
        Command::Set { volume, size, write_policy } => {
            let size = size.map(|size| size.0);
            let write_policy = write_policy.map_or(0, |policy| policy as i32);
            client
                .update(v1::UpdateVolumeRequest { volume: Some(volume), size, write_policy })
                .await
                .map(one)
        }
        Command::Detach { volume } => client.detach(volume).await.map(one),
        Command::Delete { volume } => return client.delete(volume).await.map(drop).map_err(failed),
    };
    show(&volumes.map_err(failed)?, json)
}

fn show(volumes: &[VolumeInfo], as_json: bool) -> anyhow::Result<()> {
    let policy = |volume: &VolumeInfo| {
        if volume.write_policy() == WritePolicy::Back { "back" } else { "through" }
    };
    if as_json {
        let entry = |v: &VolumeInfo| json!({"name": v.name, "size": v.size, "writePolicy": policy(v), "hasWriter": v.has_writer});
        return process::print_json(&Vec::from_iter(volumes.iter().map(entry)));
    }
    let width = volumes.iter().map(|volume| volume.name.len()).fold("VOLUME".len(), usize::max);
    let line = |name: &str, size: &str, policy, writer| {
        format!("{name:width$}{size:>12}  {policy:9}{writer}\n")
    };
    let row = |v: &VolumeInfo| {
        line(
            &v.name,
            &BinaryBytes(v.size).to_string(),
            policy(v),
            if v.has_writer { "yes" } else { "no" },
        )
    };
    process::print(
        line("VOLUME", "SIZE", "WRITES", "WRITER") + &volumes.iter().map(row).collect::<String>(),
    )
}
