//! Generates the gRPC stubs, with no need for `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PUBLIC: [&str; 2] = ["tidecache/v1/cache.proto", "tidecache/v1/cluster.proto"];
const INTERNAL: [&str; 1] = ["tidecache/internal/v1/cohort.proto"];
const AS_JSON: &str = r#"#[derive(serde::Serialize)] #[serde(rename_all = "camelCase")]"#;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let public = protox::compile(PUBLIC, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("public.descriptors"), public.encode_to_vec())?;

    tonic_prost_build::configure()
        .bytes(".")
        .codec_path("crate::codec::Codec")
        .type_attribute(".tidecache.v1.ClusterStatus", AS_JSON)
        .type_attribute(".tidecache.v1.CohortStatus", AS_JSON)
        .field_attribute(
            "CohortStatus.pool",
            r#"#[serde(serialize_with = "crate::status::pool_name")]"#,
        )
        .field_attribute(
            "CohortStatus.state",
            r#"#[serde(serialize_with = "crate::status::state_name")]"#,
        )
        .field_attribute("CohortStatus.pid", r#"#[serde(skip_serializing_if = "Option::is_none")]"#)
        .compile_fds(public)?;
    tonic_prost_build::configure().bytes(".").compile_fds(protox::compile(INTERNAL, ["proto"])?)?;
    Ok(())
}
