//! memcached's binary protocol.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Disagreements, Line, Peer, slow_steps};

const GET: u8 = 0x00;
const NOOP: u8 = 0x0a;

fn packet(opcode: u8, cas: u64, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let body = (extras.len() + key.len() + value.len()) as u32;
    let head = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    [&head[..], &body.to_be_bytes(), b"tag!", &cas.to_be_bytes(), extras, key, value].concat()
}

/// The responses before that to a no-op, without their versions, and the last one's version.
fn ask(socket: &mut TcpStream, request: &[u8]) -> (String, u64) {
    socket.write_all(&[request, &packet(NOOP, 0, [&[]; 3])].concat()).unwrap();
    let mut shown = String::new();
    let mut cas = 0;
    loop {
        let mut header = [0; 24];
        socket.read_exact(&mut header).unwrap_or_else(|error| panic!("{request:x?}: {error}"));
        let mut body = vec![0; u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize];
        socket.read_exact(&mut body).unwrap();
        if header[1] == NOOP {
            return (shown, cas);
        }
        cas = u64::from_be_bytes(header[16..].try_into().unwrap());
        shown += &format!("{:02x?} {} {}", &header[..16], cas > 0, body.escape_ascii());
    }
}

#[test]
#[ignore = "needs memcached: run e2e/run"]
fn a_coordinator_answers_binary_requests_as_memcached_does() {
    let dev = crate::dev("{cohorts: {min: 2}}");
    let memcached = Peer::start(
        "memcached -u nobody -l 127.0.0.1 -p {port} -U 0 -o no_lru_maintainer,no_lru_crawler",
    );
    let mut sockets =
        [dev.address("memcached"), &memcached.1].map(|it| Line::open(it, ("", "")).socket);
    let mut rng = StdRng::seed_from_u64(1);
    let mut disagreements = Disagreements::default();
    let opcodes = Vec::from_iter(
        (0..=0x06)
            .chain([0x09, 0x0c, 0x0d, 0x0e, 0x0f])
            .chain(0x11..=0x16)
            .chain([0x19, 0x1a, 0x1c, 0x1d, 0x1e])
            .chain([0x23, 0x24]),
    );
    for _ in 0..slow_steps() {
        let opcode = *opcodes.choose(&mut rng).unwrap();
        let key = &[rng.random_range(b'a'..=b'd')];
        let value = *[&b"1"[..], b"99", b"text"].choose(&mut rng).unwrap();
        let creates = [[0; 4], [255; 4]].choose(&mut rng).unwrap();
        let count = [&7u64.to_be_bytes()[..], &40u64.to_be_bytes(), creates].concat();
        let parts: [&[u8]; 3] = match opcode {
            0x01..=0x03 | 0x11..=0x13 => [b"flag\0\0\x09\0", key, value],
            0x05 | 0x06 | 0x15 | 0x16 => [&count, key, &[]],
            0x0e | 0x0f | 0x19 | 0x1a => [&[], key, value],
            0x1c..=0x1e | 0x23 | 0x24 => [b"\0\0\x09\0", key, &[]],
            _ => [&[], key, &[]],
        };
        // No version, the entry's own, or one that it does not have.
        let choice = rng.random_range(0..6);
        let [ours, theirs] = sockets.each_mut().map(|socket| {
            let mut present = || ask(socket, &packet(GET, 0, [&[], key, &[]])).1;
            let cas = if choice > 1 { 0 } else { present() + choice * 1_000_000 };
            ask(socket, &packet(opcode, cas, parts)).0
        });
        disagreements.check(&format!("{opcode:#x} {choice} {parts:?}"), &ours, &theirs, 0);
    }
    disagreements.assert_none();
}
