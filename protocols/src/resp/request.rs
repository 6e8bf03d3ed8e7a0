//! Decides what a request means, given the connection's state.

use tidecache_api::{limits, tenant::OVER_RATE};

use super::{
    client::Client,
    cluster,
    error::{Error, integer},
    frame::Args,
    group::Group,
    keyed,
    keyspace::Sweep,
    server,
    shape::Shape,
    table::{Keys, Keyword, Spec, Verb},
    write::Writer,
};
use crate::{Host, script::Plan};

/// What a transaction may take beside its longest value.
const TRANSACTION_ENVELOPE_BYTES: usize = 512 << 10;

pub struct State {
    pub client: Client,
    /// A walk in progress. No other request is read until it ends.
    pub sweep: Option<Sweep>,
    transaction: Option<Box<Transaction>>,
}

#[derive(Default)]
struct Transaction {
    group: Group,
    requests: usize,
    is_spoilt: bool,
}

pub enum Outcome {
    Handled,
    /// The request must wait for the replies to earlier requests.
    NotYet,
    Close,
}

impl State {
    pub fn new(id: u64) -> Self {
        Self { client: Client::new(id), sweep: None, transaction: None }
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.group.bytes())
    }

    #[inline]
    pub fn handle(&mut self, args: Args, host: &impl Host, plan: &mut Plan<Shape>) -> Outcome {
        let result = match Spec::named(args.at(0)) {
            Some(spec) if !spec.takes(args.len()) => Err(self.spoil(Error::arity(spec.name))),
            Some(spec) if spec.keys == Keys::First && self.transaction.is_none() => {
                check_key(args.at(1))
                    .and_then(|()| keyed::plan(spec, args, plan))
                    .map(|()| Outcome::Handled)
            }
            Some(spec) => self.handle_rarer(spec, args, host, plan),
            None if args.len() == 0 => Ok(Outcome::Handled),
            None if is_http(args) => Ok(Outcome::Close),
            None => Err(self.spoil(Error::unknown_command(args))),
        };
        result.unwrap_or_else(|error| {
            self.client.writer(plan).error(&*error.0);
            Outcome::Handled
        })
    }

    /// A request that is refused inside a transaction makes `EXEC` fail.
    fn spoil(&mut self, error: Error) -> Error {
        if let Some(transaction) = &mut self.transaction {
            **transaction = Transaction { is_spoilt: true, ..Transaction::default() };
        }
        error
    }

    #[inline(never)]
    fn handle_rarer(
        &mut self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<Outcome, Error> {
        // These change whose the commands are or how replies are written, or depend on every
        // earlier write.
        let is_alone = matches!(
            spec.verb,
            Verb::Auth
                | Verb::Hello
                | Verb::Reset
                | Verb::Scan
                | Verb::DbSize
                | Verb::FlushDb
                | Verb::FlushAll
        );
        if is_alone && plan.script.gaps() > 0 {
            return Ok(Outcome::NotYet);
        }
        match (spec.verb, self.transaction.is_some()) {
            (Verb::Quit, _) => {
                self.client.writer(plan).ok();
                return Ok(Outcome::Close);
            }
            (Verb::Reset, _) => {
                *self = Self::new(self.client.id);
                self.client.writer(plan).simple("RESET");
            }
            (Verb::Multi, true) => return Err(Error::fixed("ERR MULTI calls can not be nested")),
            (Verb::Discard, false) => return Err(Error::fixed("ERR DISCARD without MULTI")),
            (Verb::Multi | Verb::Discard, was_open) => {
                self.transaction = (!was_open).then(Box::default);
                self.client.writer(plan).ok();
            }
            (Verb::Exec, _) => self.exec(plan)?,
            (_, true) if is_alone => {
                return Err(
                    self.spoil(Error::fixed("ERR Command not allowed inside a transaction"))
                );
            }
            (_, true) => {
                self.queue(spec, args, host).map_err(|error| self.spoil(error))?;
                self.client.writer(plan).simple("QUEUED");
            }
            (Verb::Hello, _) => self.client.hello(args, host, plan.script.text())?,
            (Verb::Auth, _) => {
                self.client.auth(args, host)?;
                self.client.writer(plan).ok();
            }
            _ if is_alone => self.sweep = Some(Sweep::begin(spec.verb, args, host)?),
            _ if spec.keys == Keys::None => self.client.answer(spec, args, host, plan)?,
            _ => self.plan_for_keys(spec, args, host, plan)?,
        }
        Ok(Outcome::Handled)
    }

    /// A command on several keys is atomic if they share a slot. If not, a coordinator runs it key
    /// by key, and a cohort refuses it as Redis Cluster does.
    fn plan_for_keys(
        &self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<(), Error> {
        spec.keys_of(args).try_for_each(check_key)?;
        let mut group = Group::default();
        let reads_through = spec.verb == Verb::MGet && host.reads_through();
        let grouped = group.admit(spec.keys_of(args)).and_then(|()| {
            group.add(|plan| keyed::plan(spec, args, plan))?;
            group.check_size(host.max_value_bytes() + TRANSACTION_ENVELOPE_BYTES)
        });
        match grouped {
            Ok(()) if !reads_through => group.submit(&[], plan),
            Err(error) if host.cohort().is_some() => return Err(error),
            _ => {
                self.check_burst(spec, args, host)?;
                keyed::plan(spec, args, plan)?
            }
        }
        Ok(())
    }

    /// Refuses a write that runs key by key, if the tenant's rate would always stop it partway.
    /// At 10 requests a second, an `MSET` of 11 keys would store the first 10 and fail.
    fn check_burst(&self, spec: &Spec, args: Args, host: &impl Host) -> Result<(), Error> {
        let is_write = matches!(spec.verb, Verb::MSet | Verb::Del | Verb::Unlink);
        let Some(burst) = is_write.then(|| host.burst(self.client.tenant())).flatten() else {
            return Ok(());
        };
        let keys = spec.keys_of(args).count() as u64;
        if keys <= burst {
            return Ok(());
        }
        Err(Error::saying(format_args!(
            "{OVER_RATE}: a write of {keys} keys can never fit its burst of {burst}, so nothing was changed; send fewer keys at a time"
        )))
    }

    fn queue(&mut self, spec: &Spec, args: Args, host: &impl Host) -> Result<(), Error> {
        let Some(transaction) =
            self.transaction.as_mut().filter(|transaction| !transaction.is_spoilt)
        else {
            return Ok(());
        };
        spec.keys_of(args).try_for_each(check_key)?;
        transaction.group.admit(spec.keys_of(args))?;
        transaction.group.add(|plan| {
            let planned = match spec.keys {
                Keys::None => self.client.answer(spec, args, host, plan),
                _ => keyed::plan(spec, args, plan),
            };
            // As in Redis, a bad option fails only its own command, and only at `EXEC`.
            if let Err(error) = planned {
                self.client.writer(plan).error(&*error.0);
            }
        });
        transaction.requests += 1;
        transaction.group.check_size(host.max_value_bytes() + TRANSACTION_ENVELOPE_BYTES)
    }

    fn exec(&mut self, plan: &mut Plan<Shape>) -> Result<(), Error> {
        let transaction = self.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
        if transaction.is_spoilt {
            return Err(Error::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        transaction.group.submit(format!("*{}\r\n", transaction.requests).as_bytes(), plan);
        Ok(())
    }
}

impl Client {
    fn writer<'p>(&self, plan: &'p mut Plan<Shape>) -> Writer<'p> {
        Writer { out: plan.script.text(), resp3: self.resp3 }
    }

    /// Answers a command that needs no cohort.
    fn answer(
        &mut self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<(), Error> {
        let out = &mut self.writer(plan);
        match (spec.verb, args.len()) {
            (Verb::Ping, 1) => _ = out.simple("PONG"),
            (Verb::Ping | Verb::Echo, 2) => _ = out.bulk(args.at(1)),
            (Verb::Select, _) if integer(args.at(1))? != 0 => {
                return Err(Error::fixed("ERR DB index is out of range"));
            }
            (Verb::Select | Verb::ReadOnly | Verb::ReadWrite | Verb::Asking, _) => _ = out.ok(),
            (Verb::Client, _) => self.client(args, out)?,
            (Verb::Info, _) => server::info(args, host, host.facts(self.tenant()), out),
            (Verb::Config, _) => server::config(args, host, host.facts(self.tenant()), out)?,
            (Verb::Command, _) => server::command(args, out)?,
            (Verb::Cluster, _) => cluster::cluster(args, host, out)?,
            _ => return Err(Error::arity(spec.name)),
        }
        Ok(())
    }
}

/// A web page can make a browser send HTTP here, with commands in its body.
fn is_http(args: Args) -> bool {
    matches!(Keyword::of(args.at(0)).as_str(), "post" | "host:")
}

/// Whether it is handled for a client that has yet to sign in.
pub fn is_for_strangers(args: Args) -> bool {
    args.len() == 0
        || is_http(args)
        || matches!(Keyword::of(args.at(0)).as_str(), "auth" | "hello" | "quit" | "reset")
}

#[inline]
fn check_key(key: &[u8]) -> Result<(), Error> {
    limits::check_entry(key.len(), 0).map_err(Error::saying)
}
