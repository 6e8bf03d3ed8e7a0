//! Multipart uploads, each a folder with its record and a file for each part. These calls block.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use tidecache_s3::{Code, Digests};

use super::{
    Folder, OWN,
    files::{self, Draft},
    refuse,
};
use crate::{Expect, Headers, Info, Upload};

/// Holds the key and the headers of the upload's object.
const RECORD: &str = "upload-v1.json";

fn record(upload: &Path) -> Option<(String, Headers)> {
    serde_json::from_slice(&fs::read(upload.join(RECORD)).ok()?).ok()
}

impl Folder {
    /// Returns its id.
    pub(super) fn begin_upload(&self, key: &str, headers: &Headers) -> io::Result<String> {
        let id = format!("{:032x}", rand::random::<u128>());
        let upload = self.0.join(OWN).join(&id);
        fs::create_dir_all(&upload)?;
        fs::write(upload.join(RECORD), serde_json::json!([key, headers]).to_string())?;
        Ok(id)
    }

    /// The folder of an upload's parts, and the headers of its object.
    pub(super) fn upload(&self, key: &str, id: &str) -> io::Result<(PathBuf, Headers)> {
        let folder = self.0.join(OWN).join(id);
        match hex::decode(id).ok().and_then(|_| record(&folder)) {
            Some((known, headers)) if known == key => Ok((folder, headers)),
            _ => refuse(Code::NoSuchUpload, "the upload does not exist"),
        }
    }

    /// Makes the object, ends the upload, and returns the object's ETag.
    pub(super) fn join_parts(
        &self,
        key: &str,
        id: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> io::Result<String> {
        let (upload, headers) = self.upload(key, id)?;
        let mut draft = Draft::new(&self.0.join(OWN))?;
        if !parts.is_sorted_by(|a, b| a.0 < b.0) {
            return refuse(Code::InvalidPartOrder, "the parts are not in ascending order");
        }
        for (number, etag) in parts {
            let part = files::open(&upload.join(number.to_string())).ok();
            let Some((mut part, _)) = part.filter(|(_, info)| info.etag == etag.trim_matches('"'))
            else {
                let reason = format!("there is no part {number} with that ETag");
                return refuse(Code::InvalidPart, &reason);
            };
            io::copy(&mut part, &mut draft.file)?;
        }
        let etags = parts.iter().map(|(_, etag)| etag.trim_matches('"'));
        let etag = draft.seal(Digests::etag_of_parts(etags), headers)?;
        self.change(key, expect, |path| draft.place(&self.0, path))?;
        fs::remove_dir_all(upload).map(|()| etag)
    }

    /// With their numbers, in no order.
    pub(super) fn parts(&self, key: &str, id: &str) -> io::Result<Vec<(u32, Info)>> {
        let part = |entry: fs::DirEntry| {
            let number = entry.file_name().to_str()?.parse().ok()?;
            Some((number, files::open(&entry.path()).ok()?.1))
        };
        Ok(fs::read_dir(self.upload(key, id)?.0)?.flatten().filter_map(part).collect())
    }

    /// In no order.
    pub(super) fn uploads(&self) -> Vec<Upload> {
        let upload = |entry: fs::DirEntry| {
            let id = entry.file_name().into_string().ok()?;
            let began = entry.metadata().ok()?.modified().ok()?;
            Some(Upload { key: record(&entry.path())?.0, id, began })
        };
        let entries = fs::read_dir(self.0.join(OWN)).into_iter().flatten().flatten();
        entries.filter_map(upload).collect()
    }
}
