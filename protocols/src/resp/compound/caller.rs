//! Runs one command for a script or a compound command.

use tidecache_api::{
    command::{Action, Command},
    limits::MAX_VALUE_BYTES,
    record,
    reply::Reply,
    scratch,
    slot::Slot,
};
use tidecache_lua::Stopped;

use crate::{
    resp::{
        error::{Error, check_key},
        frame::OwnedArgs,
        keyed, server,
        shape::{self, Redirect, Renderer, Shape},
        table::{Keys, Route, Spec, Verb},
        value::Value,
        write::Writer,
    },
    script::{Plan, Script},
};

/// What a compound command may read from all its keys together.
const MAX_READ_BYTES: usize = MAX_VALUE_BYTES + (1 << 20);

/// The keys of one transaction.
pub trait Keyspace {
    /// Runs a command on one key, and gives `answer` its reply.
    fn run(&mut self, command: &Command, answer: &mut dyn FnMut(&Reply)) -> Result<(), Stopped>;
}

pub enum Failure {
    Error(Error),
    Stopped(Stopped),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<Stopped> for Failure {
    fn from(stopped: Stopped) -> Self {
        Self::Stopped(stopped)
    }
}

/// A transaction has its slots, so none of its commands is sent elsewhere.
struct Here;

impl Redirect for Here {
    fn redirection(&self, _: Slot) -> String {
        "ERR the key's slot has moved".to_owned()
    }
}

pub struct Caller<'a> {
    keyspace: &'a mut dyn Keyspace,
    pub database: u8,
    /// Whether [`Self::call`] has made a write.
    pub has_written: bool,
    read_bytes: usize,
    args: OwnedArgs,
    script: Script<Shape>,
}

impl<'a> Caller<'a> {
    pub fn new(keyspace: &'a mut dyn Keyspace, database: u8) -> Self {
        Self {
            keyspace,
            database,
            has_written: false,
            read_bytes: 0,
            args: OwnedArgs::default(),
            script: Script::default(),
        }
    }

    /// Writes the reply to a command that is not itself compound. `words` begin with its name.
    pub fn run(&mut self, spec: &Spec, words: &[&[u8]], out: &mut Writer) -> Result<(), Failure> {
        if (spec.route, spec.keys) == (Route::Request, Keys::First) {
            check_key(words[1])?;
            return keyed::with_request(spec, words[2..].iter().copied(), out.resp3, |request| {
                let command = Command { key: words[1], action: Action::Request(request) };
                Ok(self.keyspace.run(&command, &mut |reply| match reply {
                    Reply::Resp(bytes) => _ = out.raw(bytes),
                    _ => shape::failure(reply, &Here, out),
                })?)
            });
        }
        let Self { keyspace, args, script, .. } = self;
        let args = args.fill(words);
        if spec.route == Route::Server {
            return Ok(server::answer_anywhere(spec, args, out)?);
        }
        spec.keys_of(args).try_for_each(check_key)?;
        scratch::with(|planned| {
            let commands = &mut |command: &Command| record::push(planned, command);
            keyed::plan(spec, args, out.resp3, &mut Plan { script, commands })?;
            let mut renderer = Renderer::default();
            for command in record::all(planned) {
                keyspace.run(&command, &mut |reply| {
                    if let Some((shape, context)) = script.next(out.out) {
                        renderer.render(shape, context, reply, &Here, out);
                    }
                })?;
            }
            script.finish(out.out);
            Ok(())
        })
    }

    /// Runs a command on a key, and reads its reply, unless that is an error.
    pub fn call(&mut self, verb: Verb, key: &[u8], more: &[&[u8]]) -> Result<Value, Failure> {
        let spec = verb.spec();
        let mut reply = Vec::new();
        let words = [&[spec.name.as_bytes(), key], more].concat();
        self.run(spec, &words, &mut Writer { out: &mut reply, resp3: false })?;
        self.read_bytes += reply.len();
        match Value::take(&mut &reply[..]) {
            _ if self.read_bytes > MAX_READ_BYTES => Err(Error::fixed(
                "ERR a command on several keys has a limit of 64 MiB read from them",
            )
            .into()),
            Some(Value::Error(text)) => Err(Error(text.into()).into()),
            Some(value) => {
                self.has_written |= !spec.is_read;
                Ok(value)
            }
            None => Err(Error::fixed("ERR the cohort's reply is malformed").into()),
        }
    }

    /// The same, with words that it owns.
    pub fn call_with(
        &mut self,
        verb: Verb,
        key: &[u8],
        more: &[Vec<u8>],
    ) -> Result<Value, Failure> {
        self.call(verb, key, &Vec::from_iter(more.iter().map(Vec::as_slice)))
    }

    /// Replaces whatever the key has with what `verb` adds, which may be nothing.
    pub fn replace(&mut self, verb: Verb, key: &[u8], words: &[Vec<u8>]) -> Result<(), Failure> {
        self.call(Verb::Del, key, &[])?;
        if !words.is_empty() {
            self.call_with(verb, key, words)?;
        }
        Ok(())
    }
}
