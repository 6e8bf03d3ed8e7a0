//! Runs a transaction over several slots. [`crate::transaction`] makes the decisions.

use std::{sync::Arc, time::Duration};

use tidecache_api::{
    clock::unix_us,
    command::{Action, Command},
    hop::Scope,
    limits::MAX_VALUE_BYTES,
    record,
    reply::{Fault, Reply},
    tenant::TenantId,
};
use tidecache_frontend::{Exchange, net::SILENCE_TIMEOUT};
use tidecache_protocols::resp::compound::{self, Keyspace, Setting, Stopped};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use super::Router;
use crate::transaction::{Ending, Next, Transaction};

/// Each call of a script takes a round trip here, so it has longer than on a cohort.
const SCRIPT_TIME: Duration = Duration::from_secs(1);
/// A script waits for its calls on a thread of its own, and a coordinator has this many.
pub const MAX_RUNNING_SCRIPTS: usize = 8;
const BUSY_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(32);

/// One attempt, and where to send its steps.
struct Attempt {
    router: Arc<Router>,
    tenant: TenantId,
    scope: Scope,
    transaction: Transaction,
    began_at: Instant,
}

impl Router {
    /// Answers a step that is an `Action::Spread`.
    pub(super) async fn run_spread(self: &Arc<Self>, exchange: &mut Exchange, step: usize) {
        let Some(Command { action: Action::Spread { commands }, .. }) = exchange.command(step)
        else {
            return;
        };
        match self.transact(exchange.tenant, exchange.scope, commands.to_vec()).await {
            Ending::Committed(replies) => exchange.answer(step, &Reply::Many(&replies)),
            Ending::Aborted => exchange.answer(step, &Reply::Aborted),
            Ending::Failed(fault, reason) => exchange.answer(step, &Reply::Failed(fault, &reason)),
            Ending::Yielded => {
                let reason = format!(
                    "the transaction could not have all its slots within {SILENCE_TIMEOUT:?}; nothing was changed"
                );
                exchange.answer(step, &Reply::Failed(Fault::Unavailable, &reason))
            }
        }
    }

    /// A task of its own runs the transaction, which must end even if its client goes.
    pub(super) async fn transact(
        self: &Arc<Self>,
        tenant: TenantId,
        scope: Scope,
        commands: Vec<u8>,
    ) -> Ending {
        let scope = Scope { is_snapshot: false, ..scope };
        let running = tokio::spawn(self.clone().try_until_ended(tenant, scope, commands.into()));
        running.await.unwrap_or_else(|_| {
            Ending::Failed(Fault::Unavailable, "the coordinator is stopping".into())
        })
    }

    async fn try_until_ended(
        self: Arc<Self>,
        tenant: TenantId,
        scope: Scope,
        commands: Arc<[u8]>,
    ) -> Ending {
        let give_up_at = Instant::now() + SILENCE_TIMEOUT;
        let priority = unix_us() << 11 | rand::random_range(0..1 << 11);
        let is_compound = record::all::<Command>(&commands)
            .any(|command| matches!(command.action, Action::Compound { .. }));
        let _thread = if is_compound { self.script_threads.acquire().await.ok() } else { None };
        let mut pause = BUSY_PAUSE;
        loop {
            let transaction = Transaction::new(rand::random(), priority);
            let mut attempt = Attempt {
                router: self.clone(),
                tenant,
                scope,
                transaction,
                began_at: Instant::now(),
            };
            let ending = if is_compound {
                let commands = commands.clone();
                let runtime = Handle::current();
                let ran = tokio::task::spawn_blocking(move || {
                    OneByOne { attempt, runtime }.run_all(&commands)
                });
                ran.await.unwrap_or(Ending::Yielded)
            } else {
                record::all::<Command>(&commands)
                    .for_each(|command| attempt.transaction.push(&command));
                let ran = attempt.run().await;
                attempt.end(ran.map(Ending::Committed)).await
            };
            if ending != Ending::Yielded || Instant::now() > give_up_at {
                return ending;
            }
            sleep(pause.mul_f64(rand::random())).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

impl Attempt {
    async fn round(&mut self) -> Next {
        let mut exchange = Exchange::of(self.tenant);
        exchange.scope = self.scope;
        self.transaction.write(&mut exchange);
        let replies = self.router.route_all(&mut exchange).await;
        self.transaction.receive(&replies, self.began_at.elapsed())
    }

    /// The replies to the commands that have been pushed, unless the attempt must end.
    async fn run(&mut self) -> Option<Vec<u8>> {
        loop {
            match self.round().await {
                Next::Ran => return Some(self.transaction.take_replies()),
                Next::Wait => sleep(BUSY_PAUSE).await,
                Next::Send | Next::Ended(_) => return None,
            }
        }
    }

    async fn end(mut self, wanted: Option<Ending>) -> Ending {
        self.transaction.end(wanted.unwrap_or(Ending::Yielded), self.began_at.elapsed());
        match self.round().await {
            Next::Ended(ending) => ending,
            _ => Ending::Yielded,
        }
    }
}

/// Runs commands one at a time, and locks each slot when it comes to it.
struct OneByOne {
    attempt: Attempt,
    runtime: Handle,
}

impl OneByOne {
    fn run_all(mut self, commands: &[u8]) -> Ending {
        let router = self.attempt.router.clone();
        let Attempt { tenant, scope, .. } = self.attempt;
        let setting = Setting {
            tenant,
            database: scope.database,
            board: &router.board,
            time_limit: SCRIPT_TIME,
        };
        let mut replies = Vec::new();
        let ran = record::all::<Command>(commands).try_for_each(|command| {
            match command.action {
                Action::Compound { request, source } => {
                    let mut reply = Vec::new();
                    compound::run(request, source, setting, &mut self, &mut reply)?;
                    record::push(&mut replies, &Reply::Resp(&reply));
                }
                _ => self.run(&command, &mut |reply| record::push(&mut replies, reply))?,
            }
            let fits = replies.len() <= MAX_VALUE_BYTES;
            fits.then_some(()).ok_or_else(|| {
                Stopped("the replies of a transaction have a limit of 64 MiB".into())
            })
        });
        let ending = match ran {
            Ok(()) => Ending::Committed(replies),
            Err(Stopped(reason)) => {
                Ending::Failed(Fault::Invalid, format!("{reason}; nothing was changed"))
            }
        };
        self.runtime.block_on(self.attempt.end(Some(ending)))
    }
}

impl Keyspace for OneByOne {
    fn run(&mut self, command: &Command, answer: &mut dyn FnMut(&Reply)) -> Result<(), Stopped> {
        if self.attempt.began_at.elapsed() > SCRIPT_TIME {
            return Err(Stopped(format!(
                "the transaction ran for over its limit of {SCRIPT_TIME:?}"
            )));
        }
        self.attempt.transaction.push(command);
        let sent_at = Instant::now();
        // An attempt that must end has its own reason already, so this one is never shown.
        let replies = self.runtime.block_on(self.attempt.run()).ok_or(Stopped(String::new()))?;
        // A slow cohort must not use up the script's time.
        if sent_at.elapsed() > SCRIPT_TIME / 2 {
            self.attempt.transaction.end(Ending::Yielded, Duration::ZERO);
            return Err(Stopped(String::new()));
        }
        answer(&record::next(&mut &replies[..]).unwrap_or(Reply::Held));
        Ok(())
    }
}
