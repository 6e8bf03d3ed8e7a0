//! Volumes, from the command line and over NBD.

use serde_json::json;
use tidecache_api::v1::{VolumeName, WriteVolumeRequest, volumes_client::VolumesClient};
use tidecache_e2e::{
    Run, edge_cohorts, keeper,
    nbd::{Client, READ, TRIM, WRITE},
    until,
};
use tonic::Code;

use crate::{Edge, MIB, data, doors::channel};

impl Edge {
    pub fn volume(&self, words: &str) -> Result<String, String> {
        self.dev.command(&["volume"]).args(words.split(' ')).attempt("")
    }

    pub fn attach(&self, name: &str) -> Client {
        Client::connect(self.dev.address("nbd"), &format!("media/{name}")).unwrap()
    }
}

#[test]
fn a_volume_has_one_writer_and_its_clone_outlives_it() {
    let edge = Edge::plain(2, json!({"volumes": {"cache": "16Mi"}}));
    let bytes = data(1, 2 * MIB);
    edge.volume("create media/disk --size=16Mi").unwrap();
    let mut writer = edge.attach("disk");
    let mut other = edge.attach("disk");
    let at = 3 * MIB as u64 + 1;
    writer.write(at, &bytes);
    assert!(other.read(at, bytes.len()) == bytes);
    let refusals = [
        other.call(WRITE, 0, 1, b"x"),
        writer.call(WRITE, 16 << 20, 1, b"x"),
        other.call(READ, u64::MAX, 1, b""),
        other.call(9, 0, 0, b""),
    ];
    assert_eq!(
        refusals.map(|refusal| refusal.unwrap_err().raw_os_error().unwrap()),
        [1, 28, 22, 22]
    );

    edge.volume("clone media/disk copy").unwrap();
    edge.volume("set media/disk --write-policy=through --size=32Mi").unwrap();
    writer.call(TRIM, 0, 32 * MIB, b"").unwrap();
    assert!(other.read(at, MIB) == vec![0; MIB]);
    for (words, reason) in [
        ("delete media/disk", "has a writer"),
        ("create media/disk --size=1Mi", "exists"),
        ("create media/Disk --size=1Mi", "lower-case"),
        ("create media/odd --size=1000", "multiple of 512"),
        ("set media/disk --size=1Mi", "cannot shrink"),
        ("list absent", "no bucket"),
    ] {
        assert!(edge.volume(words).unwrap_err().contains(reason), "{words}");
    }
    drop(writer);
    until("it has no writer", || edge.volume("delete media/disk").ok());
    assert!(edge.attach("copy").read(at, bytes.len()) == bytes);
    assert!(Client::connect(edge.dev.address("nbd"), "media/disk").is_err());
    assert_eq!(
        edge.volume("list media --json").unwrap().trim(),
        r#"[{"hasWriter":false,"name":"copy","size":16777216,"writePolicy":"back"}]"#
    );
}

#[test]
fn a_writer_whose_keeper_was_killed_is_cut_off_and_finds_what_it_had_flushed() {
    let edge = Edge::plain(1, json!({"volumes": {}, "writeBack": {"flushAfter": "1h"}}));
    edge.volume("create media/disk --size=1Ti").unwrap();
    let mut writer = edge.attach("disk");
    let killed = keeper(&edge.dev.status()).unwrap()["pid"].clone();
    writer.write(1 << 39, &data(2, 8192));
    writer.flush();
    edge.set_down(0, true);
    edge.kill_keeper();
    edge.dev.until_steady("it is back", |status| {
        keeper(status).is_some_and(|keeper| keeper["pid"] != killed)
    });
    assert!(writer.call(WRITE, 0, 1, b"x").is_err());
    assert_eq!(edge.attach("disk").read(1 << 39, 8192), data(2, 8192));
}

#[test]
fn a_detached_writer_is_cut_off_and_its_end_does_not_unseat_the_next() {
    let edge = Edge::plain(2, json!({"volumes": {}}));
    edge.volume("create media/disk --size=1Mi").unwrap();
    let has_writer = |words| edge.volume(words).unwrap().contains(r#""hasWriter":true"#);
    let until_clients = |count: u64| {
        until("the status counts the NBD clients", || {
            let status = edge.dev.status();
            let counts =
                edge_cohorts(&status).into_iter().map(|c| c["edge"]["nbdClients"].as_u64());
            (counts.sum::<Option<u64>>() == Some(count)).then_some(())
        })
    };
    let mut silent = edge.attach("disk");
    let mut next = edge.attach("disk");
    silent.write(0, b"silent");
    assert!(has_writer("list media --json"));
    until_clients(2);

    assert!(!has_writer("detach media/disk --json"));
    next.write(0, b"next");
    assert!(silent.call(WRITE, 0, 4, b"late").is_err());
    until_clients(1);
    next.write(6, b"!");
    assert_eq!(next.read(0, 7), b"nextnt!");
    assert!(edge.volume("detach media/absent").unwrap_err().contains("absent"));
}

#[tokio::test]
async fn a_detach_ends_the_stream_of_a_grpc_writer_and_refuses_its_token() {
    let edge = Edge::plain(1, json!({"volumes": {}}));
    edge.volume("create media/disk --size=1Mi").unwrap();
    let mut client = VolumesClient::new(channel(edge.dev.address("grpc")).await);
    let name = VolumeName { bucket: "media".into(), name: "disk".into() };
    let mut stream = client.attach(name.clone()).await.unwrap().into_inner();
    let token = stream.message().await.unwrap().unwrap().token;
    let write = WriteVolumeRequest {
        volume: Some(name.clone()),
        token,
        data: "x".into(),
        ..Default::default()
    };
    client.write(write.clone()).await.unwrap();
    for _repeat in 0..2 {
        assert!(!client.detach(name.clone()).await.unwrap().get_ref().has_writer);
    }
    assert_eq!(stream.message().await.unwrap(), None);
    assert_eq!(client.write(write).await.unwrap_err().code(), Code::FailedPrecondition);
}
