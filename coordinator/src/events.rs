//! Keeps a stream of events open to each key cohort, those on standby too: one that is given slots
//! must know by then what this coordinator's clients listen to.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tidecache_api::{
    events::Event,
    hop::{self, Hello, Purpose},
    record,
    ring::Member,
};
use tidecache_frontend::{
    HopSocket,
    events::{Settling, converse},
    open_hop,
};
use tidecache_protocols::board::{Board, Listener, Mailbox, Uplinks};
use tokio::{sync::watch, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::fleet::Fleet;

const RECONNECT_AFTER: Duration = Duration::from_millis(250);

pub struct Events {
    pub board: Arc<Board>,
    pub settling: Settling,
    pub fleet: Arc<Fleet>,
}

/// A cohort's place on the board, for as long as its stream lasts.
struct Attached<'a>(&'a Events, Listener);

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        let Self(events, peer) = self;
        events.board.forget(peer);
        events.board.remove_peer(peer.id, Uplinks::All);
        events.settling.wake();
    }
}

impl Events {
    /// Runs until it is dropped.
    pub async fn run(self: Arc<Self>) {
        let mut rings = self.fleet.ring.subscribe();
        let mut known = self.fleet.known.subscribe();
        let mut streams = HashMap::new();
        let mut last_epoch = rings.borrow().epoch();
        loop {
            let ring = rings.borrow_and_update().clone();
            let mut members = known.borrow_and_update().clone();
            members.extend_from_slice(ring.members());
            // A range's new owner may lack entries, and then would not tell of their expiry.
            if std::mem::replace(&mut last_epoch, ring.epoch()) != ring.epoch() {
                self.board.deliver(&Event::AllChanged(None));
            }
            streams
                .retain(|&incarnation, _| members.iter().any(|it| it.incarnation == incarnation));
            for member in members {
                let start =
                    || AbortOnDropHandle::new(tokio::spawn(self.clone().keep_open(member.clone())));
                streams.entry(member.incarnation).or_insert_with(start);
            }
            tokio::select! {
                _ = rings.changed() => {}
                _ = known.changed() => {}
            }
        }
    }

    async fn keep_open(self: Arc<Self>, member: Member) {
        let ring = self.fleet.current_ring();
        let hello = Hello {
            version: hop::TAGGED_VERSION,
            cluster_id: ring.cluster_id(),
            incarnation: member.incarnation,
        };
        let mut greeting = Vec::new();
        record::push(&mut greeting, &(hello, Purpose::Events));
        loop {
            let opening =
                open_hop(self.fleet.network.clone(), member.address(member.ports.hop), &greeting);
            if let Ok(socket) = opening.await {
                self.serve(&member, socket).await;
            }
            self.note_gap(&member);
            sleep(RECONNECT_AFTER).await;
        }
    }

    /// This coordinator may have missed changes at the cohort, so its clients must drop their copies.
    fn note_gap(&self, member: &Member) {
        if self.fleet.current_ring().has_member(member.incarnation) {
            self.board.deliver(&Event::AllChanged(None));
        }
    }

    async fn serve(&self, member: &Member, socket: HopSocket) {
        let attached = Attached(
            self,
            Listener::new(member.incarnation | 1 << 63, Arc::new(Mailbox::default())),
        );
        let peer = &attached.1;
        self.board.add_peer(peer, Uplinks::All);
        let (pinged, mut pings) = watch::channel(0);
        let mut has_heard = false;
        let take = |event: Event| match event {
            Event::Listening(topic, clients) => self.board.listen(&topic, peer, clients),
            Event::Ping(number) => _ = pinged.send(number),
            // A beat is a `Pong` of 0.
            Event::Pong(0) => {}
            Event::Pong(number) => {
                if !std::mem::replace(&mut has_heard, true) {
                    self.note_gap(member);
                }
                self.board.note_pong(peer.id, number);
                self.settling.wake();
            }
            Event::Script(..) | Event::ScriptsFlushed(..) => self
                .board
                .learn(&event)
                .unwrap_or_else(|error| tracing::warn!(error, "dropping a script")),
            _ => _ = self.board.deliver(&event),
        };
        // What a cohort has told this coordinator takes effect once all the others know of it too.
        let answering = async {
            while pings.changed().await.is_ok() {
                let number = *pings.borrow_and_update();
                self.settling.settle(&self.board).await;
                peer.mailbox.post(&Event::Pong(number));
            }
        };
        tokio::select! {
            Err(error) = converse(socket, &peer.mailbox, take) => tracing::debug!(%error, "a stream of events closed"),
            () = answering => {}
        }
    }
}
