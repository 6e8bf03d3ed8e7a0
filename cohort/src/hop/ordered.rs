//! Answers a coordinator of release 0.1.0, which takes its replies in order.

use std::io;

use tidecache_api::{hop::BATCH_BYTES, limits::MAX_MESSAGE_BYTES, record};
use tidecache_frontend::HopSocket;
use tokio::io::AsyncWriteExt;

use super::answer;
use crate::{node::Ticket, shared::Shared};

pub async fn serve(shared: &Shared, (mut frames, mut writer): HopSocket) -> io::Result<()> {
    let mut out = Vec::new();
    loop {
        let mut next = Some(frames.next(MAX_MESSAGE_BYTES).await?);
        let mut ticket = Ticket::default();
        let mut ran = Ok(());
        while let Some(frame) = next {
            ran = record::push_with(&mut out, |out| answer(shared, &frame, out, &mut ticket));
            next = if ran.is_ok() && out.len() < BATCH_BYTES { frames.buffered() } else { None };
        }
        if !ticket.is_empty() && !shared.confirm(&ticket).await {
            // The coordinator sends the reads again, and says that the writes are in doubt.
            return Ok(());
        }
        ran?;
        writer.write_all(&out).await?;
        writer.flush().await?;
        out.clear();
        out.shrink_to(2 * BATCH_BYTES);
    }
}
