//! Read-through, against an HTTP server whose answers the test gives one by one.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    thread::JoinHandle,
};

use flate2::{
    Compression,
    read::{GzEncoder, ZlibEncoder},
};
use tidecache_e2e::{Dev, Run, cohorts, until};

use crate::{BINARY, admin, say, status};

struct Cluster {
    dev: Dev,
    service: TcpListener,
}

/// A client's read, whose call to the service has yet to be answered.
struct Call {
    socket: TcpStream,
    reader: JoinHandle<String>,
}

impl Cluster {
    fn start() -> Self {
        let service = TcpListener::bind("127.0.0.1:0").unwrap();
        service.set_nonblocking(true).unwrap();
        let url = format!("http://{}/{{key}}", service.local_addr().unwrap());
        let dev = Dev::start(BINARY, &format!("{{readThrough: {{url: '{url}', timeout: 60s}}}}"));
        Self { dev, service }
    }

    fn redis(&self, input: &str) -> String {
        say(self.dev.address("resp"), input)
    }

    fn begin(&self, read: &str) -> Call {
        let address = self.dev.address("resp").to_owned();
        let read = format!("{read}|");
        let reader = std::thread::spawn(move || say(&address, &read));
        let (socket, _) = until("the service is called", || self.service.accept().ok());
        socket.set_nonblocking(false).unwrap();
        BufReader::new(&socket).lines().map(Result::unwrap).find(String::is_empty).unwrap();
        Call { socket, reader }
    }
}

impl Call {
    /// `head` is the status and any headers, with `|` between them. Returns what the client got.
    fn answer(mut self, head: &str, body: &[u8]) -> String {
        let head = format!("HTTP/1.1 {head}|Content-Length: {}|Connection: close||", body.len());
        self.socket.write_all(&[head.replace('|', "\r\n").as_bytes(), body].concat()).unwrap();
        self.reader.join().unwrap()
    }
}

fn all_of(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(value: &[u8]) -> Vec<u8> {
    all_of(GzEncoder::new(value, Compression::default()))
}

#[test]
fn whatever_ends_an_entrys_life_also_ends_its_read_through() {
    let cluster = Cluster::start();
    let resp = cluster.dev.address("resp");
    let memcached = cluster.dev.address("memcached");
    let status = status(&cluster.dev);
    let cohort = cohorts(&status)[0]["respAddress"].as_str().unwrap();
    let endings = [
        (resp, "EXPIRE k 0"),
        (resp, "PEXPIRE k -1"),
        (resp, "PEXPIREAT k 1"),
        (resp, "EXPIREAT k 1 LT"),
        (resp, "GETEX k PXAT 1"),
        (resp, "MULTI|EXPIRE k 0|EXEC"),
        (resp, "SET k new XX"),
        (resp, "SET k new PXAT 1"),
        (resp, "GETDEL k"),
        (resp, "DEL k other"),
        (resp, "FLUSHDB"),
        (cohort, "EXPIRE k 0"),
        (memcached, "touch k -1"),
        (memcached, "gat -1 k"),
        (memcached, "mg k T-1"),
        (memcached, "md k I"),
        (memcached, "md k C1"),
        (memcached, "replace k 0 0 3|new"),
        (memcached, "append k 0 0 3|new"),
        (memcached, "cas k 0 0 3 1|new"),
        (memcached, "incr k 1"),
        (memcached, "flush_all"),
    ];
    let is_cached_despite = |&(address, ending): &(&str, &str)| {
        let call = cluster.begin("GET k");
        say(address, &format!("{ending}|"));
        assert_eq!(call.answer("200 OK", b"old"), "$3|old|");
        cluster.redis("DEL k|") != ":0|"
    };
    assert_eq!(Vec::from_iter(endings.into_iter().filter(is_cached_despite)), []);
    for harmless in ["TTL k|PERSIST k|GETEX k", "EXPIRE k 0 GT", "EXPIRE k 600"] {
        assert!(is_cached_despite(&(resp, harmless)), "{harmless}");
    }
}

#[test]
fn an_expiry_set_during_a_read_through_shortens_the_fetched_values_life_and_never_lengthens_it() {
    let cluster = Cluster::start();
    for (expire, seconds) in
        [("EXPIRE k 600|EXPIRE k 900|", 300..=600), ("EXPIRE k 9000|", 3300..=3600)]
    {
        let call = cluster.begin("DEL k|GET k");
        cluster.redis(expire);
        call.answer("200 OK", b"value");
        let left = cluster.redis("TTL k|");
        assert!(seconds.contains(&left.trim_matches([':', '|']).parse().unwrap()), "{left}");
    }
}

#[test]
fn a_packed_answer_is_cached_as_its_value_and_one_that_cannot_be_unpacked_is_an_error() {
    let cluster = Cluster::start();
    let zlib = all_of(ZlibEncoder::new(&b"value"[..], Compression::default()));
    let zstd = b"\x28\xB5\x2F\xFD\x20\x05\x29\0\0value".to_vec();
    for (encoding, body) in [
        ("gzip", gzip(b"value")),
        ("deflate", zlib.clone()),
        ("ZSTD", zstd),
        ("identity", b"value".into()),
        ("deflate, gzip", gzip(&zlib)),
    ] {
        let said =
            cluster.begin("GET k").answer(&format!("200 OK|Content-Encoding: {encoding}"), &body);
        assert_eq!(said + &cluster.redis("GETDEL k|"), "$5|value|".repeat(2), "{encoding}");
    }
    for (encoding, body, cause) in [
        ("br", b"value".into(), "the encoding \"br\""),
        ("gzip", gzip(b"value")[..20].into(), "gzip data that is damaged or cut short"),
        ("gzip", gzip(&[0; 1 << 20]).repeat(65), "over the limit of 67108864 bytes"),
        ("gzip, gzip, gzip", b"value".into(), "the limit is 2"),
    ] {
        let said =
            cluster.begin("GET k").answer(&format!("200 OK|Content-Encoding: {encoding}"), &body);
        assert!(said.starts_with('-') && said.contains(cause), "{said}");
        assert_eq!(cluster.redis("EXISTS k|"), ":0|");
    }
}

#[test]
fn an_answer_with_no_store_is_given_and_not_cached() {
    let cluster = Cluster::start();
    for (directives, cached) in [("no-store", 0), ("private, No-Store", 0), ("max-age=9", 1)] {
        let call = cluster.begin("GET k|EXISTS k");
        let said = call.answer(&format!("200 OK|Cache-Control: {directives}"), b"value");
        assert_eq!(said, format!("$5|value|:{cached}|"));
    }
}

#[test]
fn fifty_failures_show_in_the_metrics_the_log_and_the_status() {
    let cluster = Cluster::start();
    let reason = "the read-through service answered 500 Internal Server Error";
    assert_eq!(cluster.begin("GET absent").answer("404 Not Found", b""), "$-1|");
    for _ in 0..50 {
        assert_eq!(cluster.begin("GET secret").answer("500 Oops", b""), format!("-ERR {reason}|"));
    }
    let metrics = admin(&cluster.dev, "/metrics");
    for line in ["calls_total 51", "failures_total 50", "seconds_count 51"] {
        assert!(metrics.contains(&format!("\ntidecache_read_through_{line}\n")), "{metrics}");
    }
    until("the status has them", || {
        (status(&cluster.dev)["readThrough"]["failures"] == 50).then_some(())
    });
    let shown = cluster.dev.command(&["status"]).succeed();
    assert!(shown.contains(&format!(" failed: {reason}\n")), "{shown}");
    let log = cluster.dev.log();
    assert!((1..20).contains(&log.matches(reason).count()) && !log.contains("secret"), "{log}");
}
