//! The cohort's end of a coordinator's stream of events.

use std::{io, sync::Arc};

use tidecache_api::events::{Event, TopicKind};
use tidecache_frontend::{HopSocket, events::converse};
use tidecache_protocols::board::{Listener, Mailbox, Uplinks};

use crate::shared::Shared;

pub async fn serve(shared: &Shared, socket: HopSocket) -> io::Result<()> {
    let node = &shared.node;
    let peer = Listener::new(rand::random::<u64>() | 1 << 63, Arc::new(Mailbox::default()));
    node.board().add_peer(&peer, Uplinks::First);
    let take = |event: Event| match event {
        Event::Listening(topic, clients) => {
            node.hub().listen(&topic, &peer, clients);
            if topic.kind == TopicKind::Prefix {
                node.tell_of_departures();
                shared.watch_now.notify_one();
            }
        }
        Event::Ping(number) => _ = peer.mailbox.post(&Event::Pong(number)),
        Event::Pong(number) => {
            node.board().note_pong(peer.id, number);
            shared.settling.wake();
        }
        Event::Script(..) | Event::ScriptsFlushed(..) => node
            .board()
            .learn(&event)
            .unwrap_or_else(|error| tracing::warn!(error, "dropping a script")),
        _ => _ = node.board().deliver(&event),
    };
    let Err(error) = converse(socket, &peer.mailbox, take).await;
    node.hub().forget(&peer);
    node.board().remove_peer(peer.id, Uplinks::First);
    shared.settling.wake();
    Err(error)
}
