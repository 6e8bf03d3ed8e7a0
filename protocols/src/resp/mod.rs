//! RESP2 and RESP3.

mod client;
mod cluster;
pub mod compound;
mod connections;
pub mod error;
mod frame;
mod group;
mod info;
mod keyed;
mod keyspace;
mod monitor;
mod pubsub;
mod request;
mod scripting;
mod server;
mod shape;
mod table;
mod tracking;
mod transaction;
mod value;
mod values;
mod write;

use std::{net::SocketAddr, sync::atomic::Ordering::Relaxed, time::Duration};

use tidecache_api::{
    command::Command, events::Event, hop::Scope, record, reply::Reply, tenant::TenantId,
};

use self::{
    frame::{Framer, ProtocolError},
    request::{Outcome, State},
    shape::{Renderer, Shape},
};
pub use self::{
    table::{Keyword, Verb},
    value::Value,
    write::Writer,
};
use crate::{
    Host, MAX_STRANGER_BYTES, Next, Parsed,
    board::Mailbox,
    script::{Plan, Script},
};

/// Room for a `HELLO` with a user, a password and a name.
const MAX_STRANGER_REQUEST_BYTES: usize = 4 * MAX_STRANGER_BYTES;

/// A Redis client's connection.
pub struct Session {
    framer: Framer,
    script: Script<Shape>,
    renderer: Renderer,
    state: State,
}

impl crate::Session for Session {
    const TOO_MANY_CONNECTIONS: &[u8] = b"-ERR max number of clients reached\r\n";

    fn new(id: u64) -> Self {
        Self {
            framer: Framer::default(),
            script: Script::default(),
            renderer: Renderer::default(),
            state: State::new(id),
        }
    }

    #[inline]
    fn parse(
        &mut self,
        input: &[u8],
        host: &impl Host,
        commands: &mut impl FnMut(&Command),
    ) -> Parsed {
        let mut plan = Plan { script: &mut self.script, commands };
        let mut consumed = 0;
        let max_value_bytes = host.max_value_bytes();
        let mut requests = 0;
        let place = self.state.client.place.as_ref();
        let is_monitored = place.is_some_and(|(board, _)| board.has_monitors());
        self.state.begin_batch();
        let then = loop {
            if let Some(sweep) = &self.state.sweep {
                plan.run(&[], sweep.walker.action(), Shape::Walk);
                break Next::Parse;
            }
            if plan.script.is_full(consumed) {
                break Next::Parse;
            }
            let is_stranger = self.state.client.is_stranger(host);
            let most_bytes = if is_stranger { MAX_STRANGER_BYTES } else { max_value_bytes };
            let mut request = self.framer.next(&input[consumed..], most_bytes);
            if is_stranger
                && let Ok(framed) = &request
                && framed.map_or(input.len() - consumed, |(_, length)| length)
                    > MAX_STRANGER_REQUEST_BYTES
            {
                let limit = format!(
                    "before AUTH, a request has a limit of {MAX_STRANGER_REQUEST_BYTES} bytes"
                );
                request = Err(ProtocolError(limit));
            }
            match request {
                Ok(None) => break Next::Read,
                Ok(Some((args, length))) if is_stranger && !request::is_for_strangers(args) => {
                    Writer { out: plan.script.text(), resp3: false }
                        .error("NOAUTH Authentication required.");
                    consumed += length;
                }
                Ok(Some((args, length))) => {
                    let is_last = match self.state.handle(args, host, &mut plan) {
                        Outcome::Handled => false,
                        Outcome::HandledLast => true,
                        Outcome::NotYet => break Next::Parse,
                        Outcome::Close => break Next::Close,
                    };
                    consumed += length;
                    requests += 1;
                    if is_monitored && !is_stranger {
                        monitor::show(args, &self.state.client);
                    }
                    if is_last {
                        break Next::Parse;
                    }
                }
                Err(ProtocolError(reason)) => {
                    Writer { out: plan.script.text(), resp3: false }
                        .error(format!("ERR Protocol error: {reason}"));
                    break Next::Close;
                }
            }
        };
        // Only this session adds to the count, so that needs no atomic step.
        if let Some((_, presence)) = &self.state.client.place {
            presence.requests.store(presence.requests.load(Relaxed) + requests, Relaxed);
        }
        Parsed { consumed, then }
    }

    #[inline]
    fn render(&mut self, reply: &Reply, host: &impl Host, out: &mut Vec<u8>) {
        let Some((shape, context)) = self.script.next(out) else { return };
        let out = &mut Writer { out, resp3: self.state.client.resp3 };
        match shape {
            Shape::Walk => {
                let sweep = self.state.sweep.take();
                self.state.sweep = sweep.and_then(|it| it.render(reply, host, out)).map(Box::new);
            }
            Shape::Watch(place, _) => {
                self.state.watches.note(place, reply);
                self.renderer.render(shape, context, reply, host, out);
            }
            shape => self.renderer.render(shape, context, reply, host, out),
        }
    }

    #[inline]
    fn finish(&mut self, out: &mut Vec<u8>) {
        self.script.finish(out);
        self.framer.shrink();
        self.renderer.values.shrink();
    }

    #[inline]
    fn held_bytes(&self) -> usize {
        self.framer.held_bytes()
            + self.script.held_bytes()
            + self.state.held_bytes()
            + self.renderer.values.held_bytes()
    }

    fn is_stranger(&self, host: &impl Host) -> bool {
        self.state.client.is_stranger(host)
    }

    #[inline]
    fn tenant(&self) -> TenantId {
        self.state.client.tenant()
    }

    #[inline]
    fn scope(&self) -> Scope {
        self.state.scope()
    }

    fn connect(&mut self, address: SocketAddr, host: &impl Host) {
        self.state.client.connect(address, host);
    }

    #[inline]
    fn must_settle(&mut self) -> bool {
        std::mem::take(&mut self.state.client.must_settle)
    }

    #[inline]
    fn mailbox(&self) -> Option<&Mailbox> {
        self.state.client.place.as_ref().map(|(_, presence)| &*presence.mailbox)
    }

    fn deliver(&mut self, mut mail: &[u8], out: &mut Vec<u8>) {
        let client = &self.state.client;
        let out = &mut Writer { out, resp3: client.resp3 };
        while let Ok(event) = record::next(&mut mail) {
            match event {
                Event::Message { realm, is_sharded, channel, message }
                    if realm == client.tenant().number() =>
                {
                    pubsub::deliver(channel, message, is_sharded, client, out)
                }
                Event::Changed { key, .. } => tracking::invalidate(Some(key), client, out),
                Event::AllChanged(_) => tracking::invalidate(None, client, out),
                Event::RedirectBroken(id) if client.resp3 => {
                    _ = out.push(2).bulk("tracking-redir-broken").integer(id)
                }
                Event::Monitored(line) if client.is_monitor => _ = out.simple(line),
                _ => {}
            }
        }
    }

    fn note_slow(&self, input: &[u8], took: Duration) {
        monitor::note_slow(input, took, &self.state.client);
    }
}
