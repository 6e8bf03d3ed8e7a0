//! The handshake's bytes, and seeded runs of its fuzz harness.

mod harness;

use harness::{NAME, check_handshake, serve};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_nbd::{Error, MAX_OPTION_BYTES};

const FLAGS: &[u8] = b"\0\0\0\x03";
const SIZE_AND_FLAGS: &[u8] = b"\0\0\0\0\x40\0\0\0\0\x01";

fn with_length(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u32).to_be_bytes(), data].concat()
}

fn option(number: u8, data: &[u8]) -> Vec<u8> {
    [&b"IHAVEOPT\0\0\0"[..], &[number], &with_length(data)].concat()
}

fn reply(number: u8, kind: u32, data: &[u8]) -> Vec<u8> {
    let start = b"\x00\x03\xe8\x89\x04\x55\x65\xa9\0\0\0";
    [&start[..], &[number], &kind.to_be_bytes(), &with_length(data)].concat()
}

#[test]
fn a_client_is_refused_until_it_starts_tls_and_then_lists_and_chooses() {
    let go = option(7, &[with_length(NAME.as_bytes()), vec![0, 0]].concat());
    let clear = [FLAGS, &go, &option(5, b"")].concat();
    let private = [option(8, b""), option(3, b""), option(6, b"\0\0\0\x09short"), go].concat();
    let served = serve(&[&clear[..], &private, b"the first request"].concat(), 100, true);
    let expected = [
        reply(7, 0x8000_0005, b"this cluster speaks only TLS"),
        reply(5, 1, b""),
        reply(8, 0x8000_0001, b""),
        reply(3, 2, &with_length(NAME.as_bytes())),
        reply(3, 1, b""),
        reply(6, 0x8000_0003, b"the option is shorter than its name"),
        reply(7, 3, &[b"\0\0", SIZE_AND_FLAGS].concat()),
        reply(7, 3, b"\0\x03\0\0\0\x01\0\0\x10\0\0\x20\0\0"),
        reply(7, 1, b""),
    ];
    assert_eq!(served.output, expected.concat());
    assert_eq!(served.tls_at, Some(clear.len()));
    assert_eq!(served.end, Some(Ok(clear.len() + private.len())));
}

#[test]
fn the_oldest_way_to_choose_is_padded_unless_the_client_declines() {
    let output =
        |flags: &[u8]| serve(&[flags, &option(1, NAME.as_bytes())].concat(), 1, false).output;
    assert_eq!(output(FLAGS), SIZE_AND_FLAGS);
    assert_eq!(output(b"\0\0\0\x01"), [SIZE_AND_FLAGS, &[0; 124]].concat());
}

#[test]
fn what_has_no_reply_ends_the_handshake() {
    let too_long = MAX_OPTION_BYTES + 1;
    for (input, error) in [
        (b"GET / HTTP/1.1\r\n".to_vec(), Error::NotNbd),
        (option(7, &vec![0; too_long])[..16].to_vec(), Error::OptionTooLong(too_long)),
        (option(1, b"other"), Error::Refused("no other".to_owned())),
        (option(2, b""), Error::Aborted),
    ] {
        assert_eq!(serve(&[FLAGS, &input].concat(), 3, false).end, Some(Err(error)));
    }
}

#[test]
fn any_options_get_whole_replies_in_memory_that_follows_the_bytes_received() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..3000 {
        let mut input = vec![random.random(), 0, 0, 0, random.random()];
        for _ in 0..random.random_range(1..6) {
            let name = match random.random_range(0..10) {
                0 => vec![random.random(); random.random_range(0..9000)],
                1..5 => NAME.into(),
                _ => Vec::from_iter((0..random.random_range(0..9)).map(|_| random.random::<u8>())),
            };
            let data = if random.random() { with_length(&name) } else { name };
            input.extend(option(random.random_range(0..10), &data));
        }
        // A cut leaves a length declared whose bytes never come.
        let place = random.random_range(0..input.len().min(80));
        match random.random_range(0..3) {
            0 => input[place] = random.random(),
            1 => input.truncate(place),
            _ => {}
        }
        check_handshake(&input);
    }
}
