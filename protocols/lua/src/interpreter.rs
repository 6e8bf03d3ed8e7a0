//! The interpreters of one thread, and one run of a script.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use mlua::{
    Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Table, Value, VmState,
    chunk::ChunkMode,
};
use tidecache_api::tenant::TenantId;

use crate::{
    Call, MAX_MEMORY_BYTES, Server, Sha, Stopped, bits,
    bridge::{self, Run},
    json,
    meter::{Meter, out_of_memory},
    msgpack,
    native::{Failure, Native, one, text_of, wrap},
    pattern, replies, sha_of, structs,
};

/// A thread keeps the interpreters of the tenants that it served last.
const KEPT_INTERPRETERS: usize = 8;
/// An interpreter that has more than this after a script is dropped, with all that it has compiled.
const KEPT_BYTES: usize = 2 << 20;
const KEPT_REPLY_BYTES: usize = 4 << 10;
const INSTRUCTIONS_PER_CHECK: u32 = 200;

thread_local! {
    #[expect(clippy::vec_box, reason = "each run takes one out and puts it back")]
    static INTERPRETERS: RefCell<Vec<Box<Interpreter>>> = const { RefCell::new(Vec::new()) };
}

struct Interpreter {
    tenant: TenantId,
    compiled: BTreeMap<Sha, Function>,
    environment: Table,
    runner: Function,
    meter: Rc<Meter>,
    /// Room for the replies to a script's calls.
    reply: Vec<u8>,
    lua: Lua,
}

/// Appends the script's reply, which may be an error of its own.
pub fn run(call: &Call, server: Server, out: &mut Vec<u8>) -> Result<(), Stopped> {
    let start = out.len();
    let ran = with_interpreter(call.tenant, |interpreter| interpreter.run(call, server, out));
    ran.inspect_err(|_| out.truncate(start))
}

/// Compiles a script, or says why it cannot be.
pub fn check(tenant: TenantId, source: &[u8]) -> Result<(), String> {
    let compiled = with_interpreter(tenant, |it| it.compile(&sha_of(source), source));
    compiled.map_err(|Stopped(reason)| reason)?.map(drop)
}

fn with_interpreter<T>(
    tenant: TenantId,
    work: impl FnOnce(&mut Interpreter) -> mlua::Result<T>,
) -> Result<T, Stopped> {
    let kept = INTERPRETERS.with_borrow_mut(|all| {
        all.iter().position(|it| it.tenant == tenant).map(|place| all.remove(place))
    });
    let mut interpreter =
        kept.map_or_else(|| Interpreter::new(tenant).map(Box::new), Ok).map_err(explain)?;
    let result = work(&mut interpreter);
    let result =
        result.map_err(|error| interpreter.meter.take_stop().unwrap_or_else(|| explain(error)));
    if result.is_ok() && interpreter.lua.used_memory() <= KEPT_BYTES {
        INTERPRETERS.with_borrow_mut(|all| {
            all.truncate(KEPT_INTERPRETERS - 1);
            all.insert(0, interpreter);
        });
    }
    result
}

fn explain(error: mlua::Error) -> Stopped {
    match error.to_string() {
        text if text.contains("not enough memory") => out_of_memory(),
        text => Stopped(format!("the script failed: {}", text.lines().next().unwrap_or_default())),
    }
}

impl Interpreter {
    fn new(tenant: TenantId) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let meter = Rc::new(Meter::default());
        let library = |functions: &[(&str, Native)]| {
            let table = lua.create_table()?;
            for &(name, function) in functions {
                table.raw_set(name, wrap(&lua, meter.clone(), function)?)?;
            }
            mlua::Result::Ok(table)
        };
        let native = library(&[("check_pattern", pattern::check), ("sha1hex", sha1hex)])?;
        bridge::add_functions(&lua, &native)?;
        let cjson = library(json::FUNCTIONS)?;
        cjson.raw_set("null", Value::NULL)?;
        native.raw_set("cjson", cjson)?;
        native.raw_set("cmsgpack", library(msgpack::FUNCTIONS)?)?;
        native.raw_set("struct", library(structs::FUNCTIONS)?)?;
        native.raw_set("bit", library(bits::FUNCTIONS)?)?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name("=sandbox");
        let (environment, runner) = sandbox.call(native)?;
        let clock = meter.clone();
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(triggers, move |_, _| clock.check().map(|()| VmState::Continue))?;
        lua.set_memory_limit(MAX_MEMORY_BYTES)?;
        Ok(Self {
            tenant,
            compiled: BTreeMap::new(),
            environment,
            runner,
            meter,
            reply: Vec::new(),
            lua,
        })
    }

    fn compile(&mut self, sha: &Sha, source: &[u8]) -> mlua::Result<Result<Function, String>> {
        if let Some(function) = self.compiled.get(sha) {
            return Ok(Ok(function.clone()));
        }
        // A first line such as `#!lua flags=no-writes` is for the server. Its line end stays.
        let first_line = source.iter().position(|&byte| byte == b'\n').unwrap_or(source.len());
        let source = if source.starts_with(b"#!lua") { &source[first_line..] } else { source };
        let chunk = self.lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text);
        match chunk.set_environment(self.environment.clone()).into_function() {
            Ok(function) => Ok(Ok(self.compiled.entry(*sha).or_insert(function).clone())),
            Err(mlua::Error::SyntaxError { message, .. }) => {
                Ok(Err(format!("Error compiling script (new function): {message}")))
            }
            Err(error) => Err(error),
        }
    }

    fn run(&mut self, call: &Call, server: Server, out: &mut Vec<u8>) -> mlua::Result<()> {
        self.meter.start(call.time_limit);
        let script = match self.compile(call.sha, call.source)? {
            Ok(script) => script,
            Err(reason) => {
                replies::push_line(b'-', format!("ERR {reason}").as_bytes(), out);
                return Ok(());
            }
        };
        let Self { meter, runner, reply, .. } = self;
        let mut run = Run { call, server, meter, reply, resp3: false };
        let (is_ok, result): (bool, Value) = bridge::lend(&mut run, || runner.call(script))?;
        let script_resp3 = run.resp3;
        reply.clear();
        reply.shrink_to(KEPT_REPLY_BYTES);
        if is_ok {
            let start = out.len();
            let mut writer = replies::Writer { meter, out, start, resp3: call.resp3, script_resp3 };
            return writer.push(&result, 0);
        }
        let reason = match &result {
            Value::Table(table) => {
                table.raw_get::<Value>("err")?.as_string().map(|it| it.as_bytes().to_vec())
            }
            Value::String(text) => Some([b"ERR ", &*text.as_bytes()].concat()),
            _ => None,
        };
        let reason = reason.unwrap_or_else(|| b"ERR unknown error".into());
        replies::push_line(b'-', &[&reason[..], b" script: ", call.sha].concat(), out);
        Ok(())
    }
}

fn sha1hex(lua: &Lua, meter: &Meter, arguments: MultiValue) -> Result<MultiValue, Failure> {
    meter.check()?;
    let sha = sha_of(&text_of(lua, arguments.front())?.as_bytes());
    Ok(one(Value::String(lua.create_string(sha)?)))
}
