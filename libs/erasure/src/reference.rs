//! The back end behind the `zfec-rs` feature.

use zfec_rs::{Chunk, Fec};

use crate::{Code, Source, Target};

const CHECKED: &str = "the code and its chunks have been checked";

pub fn name() -> &'static str {
    "zfec-rs"
}

pub fn derive(code: Code, sources: &[Source], targets: &mut [Target]) {
    if targets.iter().all(|(_, bytes)| bytes.is_empty()) {
        return;
    }
    let fec = Fec::new(code.data(), code.chunks()).expect(CHECKED);
    let mut known: Vec<_> =
        sources.iter().map(|&(index, bytes)| Chunk::new(bytes.to_vec(), index)).collect();
    known.sort_by_key(|chunk| chunk.index);
    let (all, _) = fec.encode(&fec.decode(&known, 0).expect(CHECKED)).expect(CHECKED);
    for (index, bytes) in targets {
        bytes.copy_from_slice(&all[*index].data);
    }
}
