//! Multipart uploads, each a folder with its record and a file for each part. These calls block.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use tidecache_s3::Digests;

use super::{
    Folder,
    files::{self, Draft, if_present},
    refuse,
};
use crate::{Code, Expect, Headers, Info, Upload};

/// Holds the key and the headers of the upload's object.
const RECORD: &str = "upload-v1.json";

fn record(upload: &Path) -> io::Result<Option<(String, Headers)>> {
    // An earlier release could leave an empty record in a crash, before it had given out the id.
    let text = if_present(fs::read(upload.join(RECORD)))?.filter(|text| !text.is_empty());
    Ok(text.map(|text| serde_json::from_slice(&text)).transpose()?)
}

impl Folder {
    /// Returns its id.
    pub(super) fn begin_upload(&self, key: &str, headers: &Headers) -> io::Result<String> {
        let id = files::fresh_id();
        let mut draft = Draft::new(&self.drafts())?;
        draft.file.write_all(serde_json::json!([key, headers]).to_string().as_bytes())?;
        draft.file.sync_data()?;
        draft.place(&self.root, &self.drafts().join(&id).join(RECORD)).map(|()| id)
    }

    /// The folder of an upload's parts, and the headers of its object.
    pub(super) fn upload(&self, key: &str, id: &str) -> io::Result<(PathBuf, Headers)> {
        let folder = self.drafts().join(id);
        let is_id = id.len() == 32 && hex::decode(id).is_ok();
        match if is_id { record(&folder)? } else { None } {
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
        let mut draft = Draft::new(&self.drafts())?;
        if !parts.is_sorted_by(|a, b| a.0 < b.0) {
            return refuse(Code::InvalidPartOrder, "the parts are not in ascending order");
        }
        for (number, etag) in parts {
            match files::open(&upload.join(number.to_string()))? {
                Some(mut part) if files::info(&part)?.etag == etag.trim_matches('"') => {
                    io::copy(&mut part, &mut draft.file)?;
                }
                _ => {
                    let reason = format!("there is no part {number} with that ETag");
                    return refuse(Code::InvalidPart, &reason);
                }
            }
        }
        let etags = parts.iter().map(|(_, etag)| etag.trim_matches('"'));
        let etag = draft.seal(Digests::etag_of_parts(etags), headers)?;
        self.change(key, expect, |path| {
            // Another completion of this upload may have come first.
            self.upload(key, id)?;
            draft.place(&self.root, path)?;
            fs::remove_dir_all(upload)
        })?;
        Ok(etag)
    }

    /// The parts with their numbers, in no order.
    pub(super) fn parts(&self, key: &str, id: &str) -> io::Result<Vec<(u32, Info)>> {
        let mut parts = Vec::new();
        for entry in fs::read_dir(self.upload(key, id)?.0)? {
            let entry = entry?;
            if let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok())
                && let Some(part) = files::open(&entry.path())?
            {
                parts.push((number, files::info(&part)?));
            }
        }
        Ok(parts)
    }

    /// The uploads, in no order.
    pub(super) fn uploads(&self) -> io::Result<Vec<Upload>> {
        let mut uploads = Vec::new();
        for entry in if_present(fs::read_dir(self.drafts()))?.into_iter().flatten() {
            let entry = entry?;
            if let Ok(id) = entry.file_name().into_string()
                && let Some((key, _)) = record(&entry.path())?
                && let Some(about) = if_present(entry.metadata())?
            {
                uploads.push(Upload { key, id, began: about.modified()? });
            }
        }
        Ok(uploads)
    }
}
