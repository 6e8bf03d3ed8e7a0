//! Folders as stores.

use std::{fs, os::unix::fs::symlink};

use tidecache_origin::{Code, Content, Expect, Folder, Headers, Layout, Query, Store, Target};

fn object(expect: Expect) -> Target {
    Target::Object { headers: Headers::new(), expect }
}

#[tokio::test]
async fn a_file_that_cannot_be_opened_is_not_taken_for_absent() {
    let root = tempfile::tempdir().unwrap();
    // A link to itself fails to open even for root.
    symlink("key", root.path().join("key")).unwrap();
    let folder = Folder::new(root.path().to_owned(), Layout::Objects);
    let failures = [
        folder.put("key", &object(Expect::Absent), &Content::of("x")).await.unwrap_err(),
        folder.delete("key", &Expect::Anything).await.unwrap_err(),
        folder.list(&Query { most: 10, ..Query::default() }, None).await.unwrap_err(),
    ];
    assert_eq!(failures.map(|error| error.code), [Code::ServiceUnavailable; 3]);
    folder.delete("absent", &Expect::Anything).await.unwrap();
}

#[tokio::test]
async fn an_upload_whose_record_cannot_be_read_is_not_taken_for_absent() {
    let root = tempfile::tempdir().unwrap();
    let folder = Folder::new(root.path().to_owned(), Layout::Objects);
    let id = folder.create_upload("key", &Headers::new()).await.unwrap();
    fs::write(root.path().join(format!(".tidecache/{id}/upload-v1.json")), "[").unwrap();
    let query = Query { most: 10, ..Query::default() };
    assert!(folder.list_uploads(&query, "").await.is_err());
    let error = folder.list_parts("key", &id, 0, 10).await.unwrap_err();
    assert_eq!(error.code, Code::ServiceUnavailable);
}

#[tokio::test]
async fn pages_are_sorted_by_key_and_no_prefix_leads_out_of_the_folder() {
    let outer = tempfile::tempdir().unwrap();
    fs::write(outer.path().join("secret"), "").unwrap();
    let folder = Folder::new(outer.path().join("root"), Layout::Objects);
    let keys = ["logs-2025/a", "logs.txt", "logs/a/1", "logs/a/2", "logs/b"];
    for key in keys {
        folder.put(key, &object(Expect::Absent), &Content::of("x")).await.unwrap();
    }
    let names = async |prefix, delimiter, after| {
        let page = folder.list(&Query { prefix, delimiter, after, most: 10 }, None).await.unwrap();
        Vec::from_iter(page.entries.into_iter().map(|(name, _)| name))
    };
    assert_eq!(names("", "", "").await, keys);
    assert_eq!(names("logs", "", "logs/a/1").await, keys[3..]);
    assert_eq!(names("", "/", "logs-2025/").await, ["logs.txt", "logs/"]);
    assert_eq!(names("logs/", "/", "").await, ["logs/a/", "logs/b"]);
    for prefix in ["../", "/", "logs//", ".tidecache/", "logs.txt/"] {
        assert_eq!(names(prefix, "", "").await, [""; 0]);
    }
}

#[tokio::test]
async fn in_an_erasure_coded_origin_an_exclamation_mark_ends_a_directory() {
    let root = tempfile::tempdir().unwrap();
    let folder = Folder::new(root.path().to_owned(), Layout::ErasureCoded);
    let key = "tidecache-v1/media/m/6b!01";
    folder.put(key, &object(Expect::Anything), &Content::of("x")).await.unwrap();
    let manifests = root.path().join("tidecache-v1/media/m");
    assert_eq!(fs::read(manifests.join("6b!/01")).unwrap(), b"x");
    let query = Query { prefix: "tidecache-v1/media/m/6b!", most: 4, ..Query::default() };
    assert_eq!(folder.list(&query, None).await.unwrap().last_name(), Some(key));
    folder.delete(key, &Expect::Anything).await.unwrap();
    assert_eq!(fs::read_dir(manifests).unwrap().count(), 0);
}
