//! A bucket that exists already, on SeaweedFS.

use std::{net::Ipv4Addr, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::{Value, json};
use tidecache_e2e::{
    Dev, Origins, Process, Proxy, Run, edge_cohorts, http, is_full_run, keeper, nbd, rclone,
    s3_client, until,
};

/// `origin-0` as the bucket `media`, 10 ms away, with these fields.
pub fn start(count: usize, fields: Value) -> (Origins, Proxy, Dev) {
    let origins = Origins::start(Ipv4Addr::LOCALHOST.into());
    let (link, mut bucket) = origins.plain_bucket(Duration::from_millis(10));
    bucket.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    let cohorts = json!({"min": count, "max": count, "capacity": "64Mi"});
    let dev = crate::dev(&Origins::with_secrets(
        &json!({"edge": {"cohorts": cohorts, "buckets": [bucket]}}),
    ));
    dev.until_steady("the pool has its size", |status| edge_cohorts(status).len() == count);
    (origins, link, dev)
}

fn addresses(dev: &Dev) -> Vec<String> {
    edge_cohorts(&dev.status())
        .iter()
        .map(|cohort| cohort["s3Address"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
#[ignore = "needs SeaweedFS and pyarrow: run e2e/run"]
fn each_block_leaves_a_throttled_origin_once_for_boto3_and_pyarrow_and_for_a_load_with_reuse() {
    let (origins, link, dev) = start(3, json!({}));
    link.throttle(50 << 20);
    let run = |action: &str| {
        let stored = origins.script(&format!("put-{action}")).succeed();
        let before = link.reply_bytes();
        s3_client("existing_bucket.py", "http://127.0.0.1")
            .arg(action)
            .args(addresses(&dev))
            .attempt(&stored)
            .unwrap();
        let sizes =
            stored.lines().map(|line| line.split(' ').nth(1).unwrap().parse::<u64>().unwrap());
        let unique = sizes.sum::<u64>();
        let sent = link.reply_bytes() - before;
        println!("{action}: the origin sent {sent} bytes, for {unique} unique ones");
        (unique, sent)
    };
    // Each file's last block has over a MiB, so that is less than any block sent twice.
    let (unique, sent) = run("parquet");
    assert!((unique..unique + (1 << 20)).contains(&sent));
    let (unique, sent) = run("reused");
    assert!((unique..unique + unique / 10).contains(&sent));
}

#[test]
#[ignore = "needs SeaweedFS and boto3: run e2e/run"]
fn what_boto3_writes_under_each_policy_is_at_the_origin_as_it_is() {
    let (origins, _link, dev) = start(2, json!({"writeBack": {}}));
    let written = s3_client("existing_bucket.py", "http://127.0.0.1")
        .arg("write")
        .args(addresses(&dev))
        .succeed();
    dev.command(&["flush", "media"]).succeed();
    assert_eq!(origins.script("describe").arg("written/").succeed(), written);
}

#[test]
#[ignore = "needs SeaweedFS: run e2e/run"]
fn no_acknowledged_write_is_lost_or_reordered_when_the_keeper_is_killed_before_a_stalled_origin() {
    const PAGES: u64 = 16;
    let policy =
        json!({"writePolicy": "WriteBack", "writeBack": {"flushAfter": "0s"}, "volumes": {}});
    let (origins, link, dev) = start(2, policy);
    let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
    dev.command(&["volume", "create", "media/disk", "--size=16Mi"]).succeed();
    let call = |request: String, body: &str| {
        http::call(dev.address("s3"), &request, body.as_bytes()).ok().text()
    };
    let attach = || nbd::Client::connect(dev.address("nbd"), "media/disk").unwrap();
    let mut pages = [0u8; PAGES as usize];
    let mut count = 0;
    let stored_count = || {
        let stored = origins.script("describe").arg("order/").succeed();
        assert!(
            stored.lines().enumerate().all(|(n, line)| line.starts_with(&format!("order/{n:04} "))),
            "{stored}"
        );
        stored.lines().count()
    };
    let check_pages = |pages: &[u8]| {
        let mut volume = attach();
        for (page, &byte) in (0..).zip(pages) {
            assert!(volume.read(page << 20, 4096) == [byte; 4096], "page {page} is not {byte}");
        }
    };
    for round in 1..=if is_full_run() { 100 } else { 5 } {
        let mut volume = attach();
        let stalls_at = random.random_range(0..4);
        let mut written = Vec::new();
        for step in 0..4 {
            std::thread::sleep(Duration::from_millis(random.random_range(0..60)));
            link.set_stalled(step >= stalls_at);
            call(format!("PUT /media/order/{count:04}"), "x");
            call("PUT /media/latest".to_owned(), &count.to_string());
            let page = random.random_range(0..PAGES);
            volume.write(page << 20, &[round; 4096]);
            volume.flush();
            pages[page as usize] = round;
            count += 1;
            written.extend((step == 3).then_some(page));
        }
        let killed = keeper(&dev.status()).unwrap().clone();
        Process::of(&killed).kill();
        until("it is back", || {
            keeper(&dev.status()).filter(|keeper| keeper["pid"] != killed["pid"]).map(drop)
        });

        assert_eq!(call("GET /media/latest".to_owned(), ""), (count - 1).to_string());
        assert!(attach().read(written[0] << 20, 4096) == [round; 4096]);
        assert!(stored_count() < count);
        link.set_stalled(false);
        check_pages(&pages);
    }
    dev.command(&["flush", "media"]).succeed();
    let mut dev = dev;
    dev.kill();
    std::fs::remove_dir_all(dev.folder.path().join("state")).unwrap();
    dev.restart();
    assert_eq!(stored_count(), count);
    assert_eq!(
        http::call(dev.address("s3"), "GET /media/latest", b"").text(),
        (count - 1).to_string()
    );
    let mut volume = nbd::Client::connect(dev.address("nbd"), "media/disk").unwrap();
    assert!((0..).zip(pages).all(|(page, byte)| volume.read(page << 20, 4096) == [byte; 4096]));
}

#[test]
#[ignore = "needs SeaweedFS and rclone: run e2e/run"]
fn rclone_sees_every_key_of_an_origin_that_lists_folder_by_folder() {
    let policy = json!({"writePolicy": "WriteBack", "writeBack": {"flushAfter": "1h"}});
    let (origins, _link, dev) = start(1, policy);
    origins.script("put-logs").succeed();
    let rclone = || rclone(&format!("http://{}", dev.address("s3")));
    let check = |keys: &[String]| {
        for flags in ["--s3-list-version=1", "--s3-list-version=2", "--s3-versions"] {
            let mut list = rclone();
            list.args(["lsf", "-R", "--fast-list", "--files-only", flags, ":s3:media/tree"]);
            let mut listed = Vec::from_iter(list.succeed().lines().map(String::from));
            listed.sort();
            assert!(listed == keys, "{flags} lists {} of {} keys", listed.len(), keys.len());
        }
    };
    let mut keys = Vec::from(["logs-2025/a", "logs.txt"].map(String::from));
    keys.extend((0..1100).map(|number| format!("logs/{number:04}")));
    check(&keys);

    let local = tempfile::tempdir().unwrap();
    for path in keys.iter().map(|key| local.path().join(key)) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "").unwrap();
    }
    rclone()
        .args(["sync", "--fast-list", "--size-only", ":s3:media/tree"])
        .arg(local.path())
        .succeed();
    assert!(keys.iter().all(|key| local.path().join(key).exists()));

    for request in ["PUT logs.txt", "PUT logs.new", "DELETE logs/0005"] {
        http::call(dev.address("s3"), &request.replace(' ', " /media/tree/"), b"").ok();
    }
    keys.retain(|key| key != "logs/0005");
    keys.insert(1, "logs.new".into());
    check(&keys);
}
