//! Decides what a request means, given the connection's state.

use tidecache_api::{hop::Scope, limits::MAX_BATCH_OPERATIONS, tenant::OVER_RATE};

use super::{
    client::Client,
    error::{Error, check_key},
    frame::Args,
    group::{self, Group, own_slot},
    keyed,
    keyspace::Sweep,
    monitor, pubsub, scripting, server,
    shape::{EXEC_ABORT, QUEUED, Shape},
    table::{Keys, Keyword, Route, Spec, Verb},
    tracking,
    transaction::{Transaction, Watches},
    write::Writer,
};
use crate::{Host, script::Plan};

/// What a transaction may take beside its longest value.
const TRANSACTION_ENVELOPE_BYTES: usize = 512 << 10;

pub struct State {
    pub client: Client,
    /// A walk in progress. No other request is read until it ends.
    pub sweep: Option<Box<Sweep>>,
    pub watches: Watches,
    transaction: Option<Box<Transaction>>,
    /// The batch is of reads that are to be of one instant: an `MGET` over several slots, and any
    /// `GET`s and such `MGET`s that follow it.
    is_snapshot: bool,
    /// A command on one key needs no more than planning.
    is_plain: bool,
}

pub enum Outcome {
    Handled,
    /// The request has been handled, and the next must wait for its reply.
    HandledLast,
    /// The request must wait for the replies to earlier requests.
    NotYet,
    Close,
}

impl State {
    pub fn new(id: u64) -> Self {
        Self {
            client: Client::new(id),
            sweep: None,
            watches: Watches::default(),
            transaction: None,
            is_snapshot: false,
            is_plain: true,
        }
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.group.bytes())
            + self.sweep.as_ref().map_or(0, |sweep| sweep.held_bytes())
            + self.watches.held_bytes()
    }

    #[inline]
    pub fn scope(&self) -> Scope {
        let database = self.client.database;
        let writer = self.client.unheard_writer();
        let scope = Scope { database, writer, is_snapshot: self.is_snapshot, ..Scope::default() };
        self.sweep.as_ref().map_or(scope, |sweep| sweep.narrow(scope))
    }

    #[inline]
    pub fn begin_batch(&mut self) {
        if self.is_snapshot {
            self.is_snapshot = false;
            self.review();
        }
    }

    fn review(&mut self) {
        self.is_plain = self.transaction.is_none() && !self.is_snapshot && self.client.is_plain();
    }

    #[inline]
    pub fn handle(&mut self, args: Args, host: &impl Host, plan: &mut Plan<Shape>) -> Outcome {
        let result = match Spec::named(args.at(0)) {
            Some(spec) if !spec.takes(args.len()) => Err(self.spoil(Error::arity(spec.name))),
            Some(spec) if spec.keys == Keys::First && self.is_plain => check_key(args.at(1))
                .and_then(|()| keyed::plan(spec, args, self.client.resp3, plan))
                .map(|()| Outcome::Handled),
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
        let result = self.dispatch(spec, args, host, plan);
        let has_ended = !matches!(result, Ok(Outcome::NotYet)) && self.transaction.is_none();
        if has_ended && spec.verb != Verb::Client {
            tracking::end_request(&mut self.client);
        }
        self.review();
        result
    }

    /// Whether the request changes whose the commands are, where they go or how replies are
    /// written, or depends on every earlier write.
    fn is_alone(&self, spec: &Spec, args: Args) -> bool {
        use Verb::*;
        match spec.verb {
            Auth | Hello | Reset | Scan | Keys | DbSize | FlushDb | FlushAll | Monitor => true,
            Subscribe | PSubscribe | SSubscribe | Unsubscribe | PUnsubscribe | SUnsubscribe => true,
            Select => args.at(1) != self.client.database.to_string().as_bytes(),
            Client => Keyword::of(args.at(1)).as_str() == "tracking",
            _ => false,
        }
    }

    fn dispatch(
        &mut self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<Outcome, Error> {
        let is_alone = self.is_alone(spec, args);
        // The replies to a `WATCH` are noted by their places among the watched keys.
        let needs_watches =
            matches!(spec.verb, Verb::Multi | Verb::Unwatch) && !self.watches.is_empty();
        let is_busy = plan.script.gaps() > 0;
        if (is_busy && (is_alone || needs_watches))
            || (self.is_snapshot && !matches!(spec.verb, Verb::Get | Verb::MGet))
        {
            return Ok(Outcome::NotYet);
        }
        pubsub::check_allowed(spec, &self.client)?;
        match (spec.verb, self.transaction.is_some()) {
            (Verb::Quit, _) => {
                self.client.writer(plan).ok();
                return Ok(Outcome::Close);
            }
            (Verb::Reset, _) => {
                self.client.reset(host);
                self.transaction = None;
                self.watches = Watches::default();
                self.client.writer(plan).simple("RESET");
            }
            (Verb::Multi, true) => return Err(Error::fixed("ERR MULTI calls can not be nested")),
            (Verb::Watch, true) => {
                return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
            }
            (Verb::Discard, false) => return Err(Error::fixed("ERR DISCARD without MULTI")),
            (Verb::Multi, false) => {
                self.transaction = Some(self.watches.begin().into());
                self.client.writer(plan).ok();
            }
            (Verb::Discard, true) | (Verb::Unwatch, false) => {
                self.transaction = None;
                self.watches = Watches::default();
                self.client.writer(plan).ok();
            }
            (Verb::Exec, _) => return self.exec(host, plan),
            (_, true) if is_alone => {
                return Err(
                    self.spoil(Error::fixed("ERR Command not allowed inside a transaction"))
                );
            }
            (_, true) => {
                self.queue(spec, args, host).map_err(|error| self.spoil(error))?;
                self.client.writer(plan).raw(QUEUED);
            }
            (Verb::Watch, _) => self.watches.add(args, host, plan)?,
            _ if is_alone => self.handle_alone(spec, args, host, plan)?,
            _ if spec.route == Route::Server => {
                server::answer(spec, args, &mut self.client, host, plan)?
            }
            (Verb::Publish, _) if host.cohort().is_some() => {
                keyed::publish(spec, args, own_slot(host), plan)?
            }
            _ => return self.plan_for_keys(spec, args, host, plan),
        }
        Ok(if self.client.must_settle { Outcome::HandledLast } else { Outcome::Handled })
    }

    fn handle_alone(
        &mut self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<(), Error> {
        let client = &mut self.client;
        match spec.verb {
            Verb::Hello => return client.hello(args, host, plan.script.text()),
            Verb::Auth => client.auth(args, host)?,
            Verb::Client => tracking::configure(args, client, host)?,
            Verb::Monitor => monitor::begin(client)?,
            Verb::Select => {
                client.select(args.at(1))?;
                self.watches.spoil();
            }
            _ if spec.flag == "pubsub" => {
                let out = &mut client.writer(plan);
                return pubsub::change(spec.verb, args, client, out);
            }
            _ => {
                self.sweep = Some(Sweep::begin(spec.verb, args, host)?.into());
                return Ok(());
            }
        }
        client.writer(plan).ok();
        Ok(())
    }

    /// A command on several keys is atomic if they share a slot. If not, a cohort refuses it as
    /// Redis Cluster does. A coordinator runs it as a transaction if it is a script or carries data
    /// between its keys, and otherwise key by key.
    fn plan_for_keys(
        &mut self,
        spec: &Spec,
        args: Args,
        host: &impl Host,
        plan: &mut Plan<Shape>,
    ) -> Result<Outcome, Error> {
        let keys = spec.keys_of(args);
        keys.clone().try_for_each(check_key)?;
        let mut group = Group::default();
        group.admit(keys.clone(), host)?;
        let has_one_slot = group.has_one_slot();
        let is_compound = spec.route == Route::Compound;
        let max_bytes = host.max_value_bytes() + TRANSACTION_ENVELOPE_BYTES;
        if is_compound && let Some(key) = keys.clone().next().filter(|_| has_one_slot) {
            scripting::with_compound(spec, args, &self.client, |action| {
                group::submit_alone(key, action, max_bytes, plan)
            })??;
            self.note_reads(spec, keys);
            return Ok(Outcome::Handled);
        }
        let has_many = matches!(spec.keys, Keys::All | Keys::Pairs);
        let reads_through = spec.verb == Verb::MGet && host.reads_through();
        let mut is_grouped = is_compound || (has_many && has_one_slot && !reads_through);
        if is_grouped {
            group.add(|plan| plan_one(spec, args, &self.client, plan))?;
            match group.check_size(max_bytes) {
                Err(error) if is_compound || host.cohort().is_some() => return Err(error),
                fits => is_grouped = fits.is_ok(),
            }
        }
        let is_spread = is_grouped && group.is_spread(host);
        let is_snapshot = spec.verb == Verb::MGet
            && !has_one_slot
            && !reads_through
            && args.len() <= MAX_BATCH_OPERATIONS;
        let changes_batch = spec.verb == Verb::MGet && is_snapshot != self.is_snapshot;
        if plan.script.gaps() > 0 && (is_spread || changes_batch) {
            return Ok(Outcome::NotYet);
        }
        self.is_snapshot |= is_snapshot;
        self.note_reads(spec, keys);
        if is_grouped {
            group.submit(None, host, plan);
        } else {
            self.check_burst(spec, args, host)?;
            keyed::plan(spec, args, self.client.resp3, plan)?;
        }
        Ok(if is_spread { Outcome::HandledLast } else { Outcome::Handled })
    }

    /// Tracks the keys of a read, or of a script, which may read them.
    fn note_reads<'k>(&self, spec: &Spec, keys: impl Iterator<Item = &'k [u8]>) {
        if spec.is_read || spec.keys == Keys::AfterScript {
            tracking::note_reads(keys, &self.client);
        }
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
        let keys = spec.keys_of(args);
        keys.clone().try_for_each(check_key)?;
        transaction.group.admit(keys.clone(), host)?;
        if self.client.tracking.is_some() && (spec.is_read || spec.keys == Keys::AfterScript) {
            transaction.reads.extend(keys.map(<[u8]>::to_vec));
        }
        transaction.group.add(|plan| {
            let planned = match spec.route {
                Route::Server => server::answer(spec, args, &mut self.client, host, plan),
                _ => plan_one(spec, args, &self.client, plan),
            };
            // As in Redis, a bad option fails only its own command, and only at `EXEC`.
            if let Err(error) = planned {
                self.client.writer(plan).error(&*error.0);
            }
        });
        transaction.requests += 1;
        transaction.group.check_size(host.max_value_bytes() + TRANSACTION_ENVELOPE_BYTES)
    }

    fn exec(&mut self, host: &impl Host, plan: &mut Plan<Shape>) -> Result<Outcome, Error> {
        let is_spread = self.transaction.as_ref().is_some_and(|it| it.group.is_spread(host));
        if is_spread && plan.script.gaps() > 0 {
            return Ok(Outcome::NotYet);
        }
        let transaction = self.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
        self.watches = Watches::default();
        if transaction.is_spoilt {
            return Err(Error::fixed(EXEC_ABORT));
        }
        tracking::note_reads(transaction.reads.iter().map(Vec::as_slice), &self.client);
        transaction.group.submit(Some(transaction.requests), host, plan);
        Ok(if is_spread { Outcome::HandledLast } else { Outcome::Handled })
    }
}

/// Plans a command of a group.
fn plan_one(spec: &Spec, args: Args, client: &Client, plan: &mut Plan<Shape>) -> Result<(), Error> {
    match spec.route {
        Route::Compound => scripting::with_compound(spec, args, client, |action| {
            plan.run(&[], action, Shape::Resp)
        }),
        _ => keyed::plan(spec, args, client.resp3, plan),
    }
}

impl Client {
    pub fn writer<'p>(&self, plan: &'p mut Plan<Shape>) -> Writer<'p> {
        Writer { out: plan.script.text(), resp3: self.resp3 }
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
