//! Scale-in while NBD clients are attached.

use serde_json::{Value, json};
use tidecache_e2e::{Run, edge_cohorts, keeper, nbd::Client, until};

use crate::{Edge, cohorts, data};

#[test]
fn scale_in_takes_no_cohort_that_an_nbd_device_depends_on_until_that_is_detached() {
    let mut edge = Edge::plain(3, json!({"volumes": {"cache": "16Mi"}}));
    edge.dev.command(&["volume", "create", "media/disk", "--size=1Mi"]).succeed();
    let attach = || Client::connect(edge.dev.address("nbd"), "media/disk").unwrap();
    let counts = |status: &Value| {
        let count = |cohort: &&Value| cohort["edge"]["nbdClients"].as_u64().unwrap_or(0);
        Vec::from_iter(edge_cohorts(status).iter().map(count))
    };
    // Any cohort may accept a connection, so try until one that is not the keeper has.
    let (mut device, host) = until("a client is attached away from the keeper", || {
        until("no client is attached", || (counts(&edge.dev.status()) == [0; 3]).then_some(()));
        let device = attach();
        let status = edge.dev.until_steady("it is counted", |status| counts(status).contains(&1));
        let place = counts(&status).iter().position(|&count| count == 1)?;
        let host = edge_cohorts(&status)[place]["name"].clone();
        (host != keeper(&status)?["name"]).then_some((device, host))
    });
    device.write(0, &data(1, 4096));

    edge.edit(|edge| edge["cohorts"] = cohorts(1));
    let status = edge.dev.until_steady("the third has left", |status| counts(status).len() == 2);
    assert!(edge_cohorts(&status).iter().any(|cohort| cohort["name"] == host), "{status}");
    let shown = edge.dev.command(&["status"]).succeed();
    let note = format!("scale-in cannot remove {}, which has NBD clients", host.as_str().unwrap());
    assert!(shown.contains(&note), "{shown}");
    device.write(4096, &data(2, 4096));
    assert_eq!(device.read(0, 8192), [data(1, 4096), data(2, 4096)].concat());
    assert_eq!(edge.dev.log().matches("draining demo-edge").count(), 1);

    drop(device);
    edge.until_cohorts();
}
