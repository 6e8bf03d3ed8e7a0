//! RESP2 and RESP3.

mod client;
mod cluster;
mod error;
mod frame;
mod glob;
mod group;
mod keyed;
mod keyspace;
mod request;
mod server;
mod shape;
mod table;
mod values;
mod write;

use tidecache_api::{command::Command, reply::Reply, tenant::TenantId};

use self::{
    frame::{Framer, ProtocolError},
    request::{Outcome, State},
    shape::{Renderer, Shape},
    write::Writer,
};
use crate::{
    Host, MAX_STRANGER_BYTES, Next, Parsed,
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
                Ok(Some((args, length))) => match self.state.handle(args, host, &mut plan) {
                    Outcome::Handled => consumed += length,
                    Outcome::NotYet => break Next::Parse,
                    Outcome::Close => break Next::Close,
                },
                Err(ProtocolError(reason)) => {
                    Writer { out: plan.script.text(), resp3: false }
                        .error(format!("ERR Protocol error: {reason}"));
                    break Next::Close;
                }
            }
        };
        Parsed { consumed, then }
    }

    #[inline]
    fn render(&mut self, reply: &Reply, host: &impl Host, out: &mut Vec<u8>) {
        let Some((shape, context)) = self.script.next(out) else { return };
        let out = &mut Writer { out, resp3: self.state.client.resp3 };
        match shape {
            Shape::Walk => {
                self.state.sweep =
                    self.state.sweep.take().and_then(|sweep| sweep.render(reply, host, out))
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
}
