//! Generates the gRPC stubs, with no need for `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;
use tonic_prost_build::Builder;

const PUBLIC: [&str; 5] = [
    "tidecache/v1/cache.proto",
    "tidecache/v1/cluster.proto",
    "tidecache/v1/geo.proto",
    "tidecache/v1/objects.proto",
    "tidecache/v1/volumes.proto",
];
const INTERNAL: [&str; 4] = [
    "tidecache/internal/v1/blocks.proto",
    "tidecache/internal/v1/cohort.proto",
    "tidecache/internal/v1/edge.proto",
    "tidecache/internal/v1/site.proto",
];
const IN_JSON: [&str; 17] = [
    "BlockStatus",
    "BucketStatus",
    "ClusterStatus",
    "CohortStatus",
    "CurvePoint",
    "Decision",
    "DiskStatus",
    "EdgeStatus",
    "GeoStatus",
    "GroupStatus",
    "KeeperStatus",
    "OriginStatus",
    "PoolSizing",
    "ReadThroughStatus",
    "RepairResponse",
    "SiteStatus",
    "TenantStatus",
];
const AS_JSON: &str = r#"#[derive(serde::Serialize)] #[serde(rename_all = "camelCase")]"#;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let public = protox::compile(PUBLIC, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("public.descriptors"), public.encode_to_vec())?;

    // This also writes the public package, which it imports. The next step replaces that.
    tonic_prost_build::configure()
        .bytes(".")
        .extern_path(".tidecache.v1", "crate::v1")
        .compile_fds(protox::compile(INTERNAL, ["proto"])?)?;
    let builder = tonic_prost_build::configure().bytes(".").codec_path("crate::codec::Codec");
    let as_json =
        |builder: Builder, name| builder.type_attribute(format!(".tidecache.v1.{name}"), AS_JSON);
    IN_JSON
        .into_iter()
        .fold(builder, as_json)
        .field_attribute(
            "CohortStatus.edge",
            r#"#[serde(skip_serializing_if = "Option::is_none")]"#,
        )
        .field_attribute(
            "CohortStatus.pool",
            r#"#[serde(serialize_with = "crate::status::pool_name")]"#,
        )
        .field_attribute(
            "PoolSizing.pool",
            r#"#[serde(serialize_with = "crate::status::pool_name")]"#,
        )
        .field_attribute(
            "CohortStatus.state",
            r#"#[serde(serialize_with = "crate::status::state_name")]"#,
        )
        .field_attribute(
            "CohortStatus.migration",
            r#"#[serde(serialize_with = "crate::status::migration_name")]"#,
        )
        .field_attribute("CohortStatus.pid", r#"#[serde(skip_serializing_if = "Option::is_none")]"#)
        .compile_fds(public)?;
    Ok(())
}
