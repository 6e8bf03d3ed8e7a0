//! Seeded runs of the fuzz harness, on edited copies of the files in `seeds`.

mod harness;

use std::{fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tidecache_s3::MAX_HEAD_BYTES;

/// Cargo runs a test in its package's folder.
const SEEDS: &str = "tests/any_input/seeds";
const ROUNDS: usize = 2000;
const SEPARATORS: &[u8] = b";&,/=:%< \n";

fn seeds(kind: &str) -> Vec<Vec<u8>> {
    let files = fs::read_dir(Path::new(SEEDS).join(kind)).unwrap();
    let mut seeds: Vec<_> = files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    seeds.sort();
    seeds
}

/// A random run of up to three words, each of which starts with a separator.
fn words_of(text: &[u8], random: &mut StdRng) -> std::ops::Range<usize> {
    let starts = (0..text.len()).filter(|&at| SEPARATORS.contains(&text[at]));
    let edges: Vec<_> = [0].into_iter().chain(starts).chain([text.len()]).collect();
    let first = random.random_range(0..edges.len() - 1);
    edges[first]..edges[(first + random.random_range(1..=3)).min(edges.len() - 1)]
}

/// Changes a byte, drops or borrows some words, or repeats them, which shows work that multiplies.
fn edit(input: &mut Vec<u8>, other: &[u8], random: &mut StdRng) {
    let words = words_of(input, random);
    let replacement = match random.random_range(0..5) {
        0 => Vec::new(),
        1 => other[words_of(other, random)].to_vec(),
        2 => input[words.clone()].repeat(1 << random.random_range(1..10)),
        _ => {
            let mut changed = input[words.clone()].to_vec();
            let place = random.random_range(0..=changed.len());
            changed.splice(place..changed.len().min(place + 1), [random.random()]);
            changed
        }
    };
    input.splice(words, replacement);
    input.truncate(MAX_HEAD_BYTES);
}

fn run(kind: &str, check: fn(&[u8]) -> bool) {
    let seeds = seeds(kind);
    for seed in &seeds {
        assert!(check(seed), "a seed is refused:\n{}", String::from_utf8_lossy(seed));
    }
    let mut random = StdRng::seed_from_u64(1);
    let mut accepted = 0;
    for _ in 0..ROUNDS {
        let mut input = seeds.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(1..4) {
            edit(&mut input, seeds.choose(&mut random).unwrap(), &mut random);
        }
        accepted += usize::from(check(&input));
    }
    assert!((1..ROUNDS).contains(&accepted), "the edits must reach both outcomes");
}

#[test]
fn any_head_is_read_or_refused_in_memory_that_follows_its_length() {
    run("requests", harness::check_request);
}

#[test]
fn no_edit_of_a_signed_request_forges_another_or_multiplies_the_work() {
    run("signatures", harness::check_signature);
}

#[test]
fn any_body_gives_one_outcome_however_it_is_cut() {
    run("bodies", harness::check_chunks);
}

#[test]
fn any_document_fits_the_memory_that_is_set_aside_for_it() {
    run("documents", harness::check_xml);
    let long = "n".repeat(5000);
    for (record, count) in [
        ("<a/>", 65_537),
        ("<a><b/></a>", 40_000),
        ("<a>x</a>", 1025),
        ("x&amp;", 5000),
        (&format!("{long}&lt;"), 1),
        (&format!("<{long}/>"), 1),
    ] {
        assert!(harness::check_xml(
            format!("<Delete>{}</Delete>", record.repeat(count)).as_bytes()
        ));
    }
}

#[test]
fn a_long_header_that_is_signed_many_times_is_refused_before_it_is_copied() {
    let long = "v".repeat(30_000);
    let name = "abcdefgh";
    // Each bit of the number puts one letter in upper case, and HTTP takes them all for one name.
    let spelling = |number: usize| {
        let letter = |(bit, letter): (usize, char)| match number >> bit & 1 {
            0 => letter,
            _ => letter.to_ascii_uppercase(),
        };
        format!(";{}", String::from_iter(name.chars().enumerate().map(letter)))
    };
    for (header, names) in [("x", ";x".repeat(15_000)), (name, (0..250).map(spelling).collect())] {
        for path in ["signatures/header", "signatures/url"] {
            let input = fs::read_to_string(Path::new(SEEDS).join(path))
                .unwrap()
                .replacen("Headers=host", &format!("Headers=host{names}"), 1)
                .replacen("\nhost:", &format!("\n{header}: {long}\nhost:"), 1);
            assert!(!harness::check_signature(input.as_bytes()));
        }
    }
}
