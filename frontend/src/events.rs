//! One end of a stream of [`Event`]s between a coordinator and a cohort.

use std::{convert::Infallible, future::poll_fn, io, time::Duration};

use tidecache_api::{
    events::{Event, MAX_PUBLISHED_BYTES},
    record,
};
use tidecache_protocols::board::{Board, Mailbox};
use tokio::{io::AsyncWriteExt, sync::watch, time::timeout};

use crate::HopSocket;

/// Each end sends something this often, and gives the stream up after this long without anything.
const BEAT_EVERY: Duration = Duration::from_millis(500);
const SILENT_AFTER: Duration = Duration::from_secs(2);
const MAX_EVENT_BYTES: usize = MAX_PUBLISHED_BYTES + (64 << 10);

/// Lets tasks wait for a board's uplinks.
#[derive(Default)]
pub struct Settling(watch::Sender<()>);

impl Settling {
    /// Completes once each uplink has heard of all changes so far, or has been given up.
    pub async fn settle(&self, board: &Board) {
        let mut news = self.0.subscribe();
        let ping = board.ping();
        let _ = timeout(2 * SILENT_AFTER, news.wait_for(|()| board.is_settled(ping))).await;
    }

    /// Call it when an uplink has answered a ping, or has gone.
    pub fn wake(&self) {
        self.0.send_replace(());
    }
}

/// Sends what comes to the mailbox, and gives `take` what the peer sends, until the stream fails.
pub async fn converse(
    (mut frames, mut writer): HopSocket,
    mailbox: &Mailbox,
    mut take: impl FnMut(Event),
) -> io::Result<Infallible> {
    let sending = async {
        loop {
            let Ok(mail) = timeout(BEAT_EVERY, poll_fn(|context| mailbox.poll_take(context))).await
            else {
                mailbox.post(&Event::Pong(0));
                continue;
            };
            writer
                .write_all(&mail.ok_or(io::Error::other("the peer has fallen too far behind"))?)
                .await?;
            writer.flush().await?;
        }
    };
    let receiving = async {
        loop {
            let mut next = Some(timeout(SILENT_AFTER, frames.next(MAX_EVENT_BYTES)).await??);
            while let Some(frame) = next {
                take(record::decode(&frame).map_err(io::Error::other)?);
                next = frames.buffered();
            }
        }
    };
    tokio::select! {
        failed = sending => failed,
        failed = receiving => failed,
    }
}
