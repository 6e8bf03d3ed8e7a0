//! Reads a whole zstd stream. `ruzstd` reads one frame, and leaves its checksum to the caller.
//!
//! This crate depends on no other crate of the project.

use std::io::{self, BufRead, Read};

use ruzstd::decoding::{
    BlockDecodingStrategy, FrameDecoder,
    errors::{FrameDecoderError, ReadFrameHeaderError},
};

/// Gives the unpacked bytes. A frame whose window is over 128 MiB is an error.
pub struct ZstdReader<R> {
    packed: R,
    frame: Option<FrameDecoder>,
}

impl<R: BufRead> ZstdReader<R> {
    pub fn new(packed: R) -> Self {
        Self { packed, frame: None }
    }

    /// Returns `None` if the next frame is to be skipped.
    fn start_frame(&mut self) -> io::Result<Option<FrameDecoder>> {
        let mut frame = FrameDecoder::new();
        match frame.init(&mut self.packed) {
            Ok(()) => Ok(Some(frame)),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let skipped =
                    io::copy(&mut self.packed.by_ref().take(length.into()), &mut io::sink())?;
                if skipped == u64::from(length) {
                    Ok(None)
                } else {
                    Err(io::ErrorKind::UnexpectedEof.into())
                }
            }
            Err(error) => Err(io::Error::other(error)),
        }
    }
}

impl<R: BufRead> Read for ZstdReader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            let Some(frame) = &mut self.frame else {
                if self.packed.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.frame = self.start_frame()?;
                continue;
            };
            if frame.can_collect() > 0 {
                return frame.read(into);
            } else if !frame.is_finished() {
                frame
                    .decode_blocks(&mut self.packed, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(io::Error::other)?;
            } else if frame
                .get_checksum_from_data()
                .is_some_and(|sum| Some(sum) != frame.get_calculated_checksum())
            {
                return Err(io::Error::other("a checksum is wrong"));
            } else {
                self.frame = None;
            }
        }
    }
}
