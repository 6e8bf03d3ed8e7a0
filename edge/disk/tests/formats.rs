//! What is written is read back, format version 1 stays readable, and damage is never taken for data.

use std::{fs, io::ErrorKind, path::Path};

use tidecache_disk::{BlockId, Disk, Logged, PageLog, Record};

fn only_file(folder: &Path) -> std::path::PathBuf {
    let [file] = Vec::from_iter(fs::read_dir(folder).unwrap().flatten()).try_into().unwrap();
    file.path()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn one_process_has_a_disk_which_keeps_its_id_and_refuses_a_newer_format() {
    let root = tempfile::tempdir().unwrap();
    let disk = Disk::open(root.path()).unwrap();
    disk.resign("media", 7).unwrap();
    assert_eq!(Disk::open(root.path()).err().unwrap().kind(), ErrorKind::ResourceBusy);
    let id = disk.id();
    drop(disk);
    let label = fs::read_to_string(root.path().join("disk.json")).unwrap();
    assert_eq!(label, format!(r#"{{"version":1,"id":"{id}","resigned":{{"media":7}}}}"#));
    assert_eq!(Disk::open(root.path()).unwrap().id(), id);
    fs::write(root.path().join("disk.json"), label.replace(":1,", ":2,")).unwrap();
    assert!(Disk::open(root.path()).err().unwrap().to_string().contains("format version 2"));
}

#[test]
fn a_block_is_found_again_unless_it_is_cut_or_changed() {
    let root = tempfile::tempdir().unwrap();
    let blocks = Disk::open(root.path()).unwrap().blocks();
    let id = BlockId { place: 1, version: 2 };
    assert_eq!(blocks.scan().unwrap(), []);
    blocks.write(id, b"123456789").unwrap();
    assert_eq!(
        (blocks.scan().unwrap(), blocks.read(id, 9).unwrap()),
        (vec![(id, 9)], "123456789".into())
    );

    let path = only_file(&root.path().join("blocks"));
    let mut bytes = fs::read(&path).unwrap();
    assert_eq!(hex(&bytes[..36]), format!("54434231{:032x}{:016x}00000009e3069283", 1, 2));
    bytes[4100] ^= 1;
    for damaged in [&bytes[..], &bytes[..4096], &bytes[..4099]] {
        fs::write(&path, damaged).unwrap();
        assert_eq!(blocks.read(id, 9).unwrap_err().kind(), ErrorKind::InvalidData);
    }
    assert!(blocks.scan().unwrap().is_empty() && !path.exists());
}

#[test]
fn a_journal_has_what_was_committed_in_order_and_checks_every_byte() {
    let root = tempfile::tempdir().unwrap();
    let disk = Disk::open(root.path()).unwrap();
    let journal = disk.journal("b").unwrap();
    let large = Vec::from_iter((0..2_500_000u32).map(|n| (n % 251) as u8));
    for (sequence, data) in [(Some(17), &large[..]), (None, b"lost"), (Some(2), b"123456789")] {
        let mut draft = journal.draft().unwrap();
        data.chunks(70_001).for_each(|part| draft.push(part).unwrap());
        draft.seal("about").unwrap();
        sequence.map(|sequence| journal.commit(draft, sequence)).transpose().unwrap();
    }
    let entries = journal.scan::<String>().unwrap();
    assert_eq!(
        Vec::from_iter(entries.iter().map(|entry| (entry.sequence, entry.size))),
        [(2, 9), (17, 2_500_000)]
    );
    let folder = root.path().join("dirty/b/objects");
    let small = fs::read(folder.join("0000000000000002")).unwrap();
    assert!(small.starts_with(br#"TCW1123456789{"about":"about","size":9,"sums":[3808858755]}"#));

    journal.remove(2).unwrap();
    let path = only_file(&folder);
    let read = |offset| journal.read(&journal.open(17).unwrap(), &entries[1], offset);
    assert_eq!(read(2_100_000).unwrap(), large[2_100_000..]);
    let mut bytes = fs::read(&path).unwrap();
    bytes[100] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert!(read(0).is_err() && read(1 << 20).is_ok() && disk.has_dirty("b").unwrap());
    fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
    assert!(journal.scan::<String>().is_err());
}

#[test]
fn a_page_log_cut_anywhere_gives_whole_batches_and_damage_within_it_fails() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let page = |object, data| Record::Page { object, page: 3, data };
    let mut log = PageLog::create(folder, "v").unwrap();
    let batches = [
        vec![Record::Header(b"h"), page(1, b"a"), page(2, b"b")],
        vec![
            Record::Reset { object: 1, is_zeroed: false },
            Record::Reset { object: 2, is_zeroed: true },
            page(2, b"c"),
        ],
        vec![page(4, b"d")],
    ];
    let states = batches.map(|batch| {
        batch.into_iter().chain([Record::Commit]).for_each(|record| log.push(record).unwrap());
        (4 + log.bytes() as usize, PageLog::read(folder, "v").unwrap())
    });
    let objects = [(2, (true, [(3, b"c"[..].into())].into()))].into();
    assert_eq!(states[1].1, Logged { header: b"h".into(), objects });

    let mut bytes = fs::read(folder.join("v")).unwrap();
    assert_eq!(hex(&bytes[..16]), "54435031480000000000000000000168");
    for length in states[0].0..bytes.len() {
        fs::write(folder.join("v"), &bytes[..length]).unwrap();
        assert_eq!(
            PageLog::read(folder, "v").unwrap(),
            states.iter().rfind(|(end, _)| *end <= length).unwrap().1
        );
    }
    bytes[states[0].0 + 2] ^= 1;
    fs::write(folder.join("v"), bytes).unwrap();
    assert!(PageLog::read(folder, "v").is_err());
}
