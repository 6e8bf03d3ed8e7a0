//! Serves clients that come straight to the cohort.

use std::time::Duration;

use tidecache_api::{
    command::{Fault, Reply},
    hop::{BATCH_BYTES, Header},
    record,
};
use tidecache_frontend::{Backend, Exchange, net::SILENCE_TIMEOUT};
use tokio::time::Instant;

use crate::shared::Shared;

impl Backend for Shared {
    async fn advance(&self, exchange: &mut Exchange) {
        let mut held_since = None;
        loop {
            exchange.release_taken();
            let (mut steps, mut commands, mut replies) = (Vec::new(), Vec::new(), Vec::new());
            for waiting in exchange.waiting() {
                steps.push(waiting.step);
                commands.extend_from_slice(waiting.record);
                if commands.len() >= BATCH_BYTES {
                    break;
                }
            }
            let not_held = |_, reply: &[u8]| {
                !(Reply::is_refusal(reply) && record::decode(reply) == Ok(Reply::Held))
            };
            let ran = self.run(Header::default(), &commands, &mut replies);
            let failure = match ran.and_then(|()| exchange.accept(&steps, replies.into(), not_held))
            {
                _ if exchange.is_ready() => return,
                Err(_) => "the command is malformed",
                Ok(_)
                    if held_since.get_or_insert_with(Instant::now).elapsed() > SILENCE_TIMEOUT =>
                {
                    "the key's range is held for a migration that has not ended"
                }
                Ok(_) => {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    continue;
                }
            };
            return exchange.answer(steps[0], &Reply::Failed(Fault::Unavailable, failure));
        }
    }
}
