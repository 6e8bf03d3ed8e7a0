//! `redis.call`, `KEYS` and `ARGV`, on Lua's C interface. Through mlua's safe one, each string and
//! table costs a protected call of its own, and a short script takes three times as long.
//!
//! Lua raises an error with `longjmp`, as any call that allocates may do. So no function here has a
//! value with a destructor alive across such a call. Each is entered only from Lua, which has then
//! made room for 20 values on the stack.
#![allow(unsafe_code)]

use std::{cell::Cell, ffi::c_int, ptr};

use mlua::{Lua, Table, ffi, lua_CFunction, lua_State};
use smallvec::SmallVec;
use tidecache_api::number;

use crate::{
    Call, MAX_DEPTH, MAX_MEMORY_BYTES, Server, Stopped,
    meter::{Meter, out_of_memory},
    replies::{self, Group, Token},
};

/// One run of a script, as its calls see it.
pub struct Run<'a, 's> {
    pub call: &'a Call<'a>,
    pub server: Server<'s>,
    pub meter: &'a Meter,
    /// The reply to the script's last call.
    pub reply: &'a mut Vec<u8>,
    /// Whether the script has asked for its replies in RESP3.
    pub resp3: bool,
}

thread_local! {
    /// The [`Run`] that [`lend`] has borrowed, or null.
    static CURRENT: Cell<*mut ()> = const { Cell::new(ptr::null_mut()) };
}

/// Gives `sandbox.lua` this file's functions.
pub fn add_functions(lua: &Lua, native: &Table) -> mlua::Result<()> {
    let functions: [(&str, lua_CFunction); 4] =
        [("call", call), ("pcall", pcall), ("inputs", inputs), ("use_resp3", use_resp3)];
    functions.into_iter().try_for_each(|(name, function)| {
        // SAFETY: each keeps to the rules at the top of this file.
        native.raw_set(name, unsafe { lua.create_c_function(function) }?)
    })
}

/// Lets the script that `work` runs reach `run`.
pub fn lend<T>(run: &mut Run, work: impl FnOnce() -> T) -> T {
    struct Restore(*mut ());

    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }

    let _restore = Restore(CURRENT.replace(ptr::from_mut(run).cast()));
    work()
}

/// # Safety
/// The caller is a function that Lua has called. It runs no Lua code while it uses the result, so
/// no other borrows the run meanwhile.
unsafe fn current<'a>(state: *mut lua_State) -> &'a mut Run<'a, 'a> {
    // SAFETY: the pointer is set only while `lend` holds the one reference to the run.
    unsafe { CURRENT.get().cast::<Run>().as_mut().unwrap_or_else(|| raise_stop(state)) }
}

/// Raises an error that no script can catch: `sandbox.lua` knows it by its type.
unsafe fn raise_stop(state: *mut lua_State) -> ! {
    // SAFETY: emptying the stack makes room for the value, and the callers own nothing to drop.
    unsafe {
        ffi::lua_settop(state, 0);
        ffi::lua_pushlightuserdata(state, ptr::null_mut());
        ffi::lua_error(state)
    }
}

unsafe fn push_text(state: *mut lua_State, text: &[u8]) {
    // SAFETY: Lua copies the bytes, and the caller has room on the stack.
    unsafe { ffi::lua_pushlstring(state, text.as_ptr().cast(), text.len()) };
}

/// Returns `KEYS` and `ARGV`.
unsafe extern "C-unwind" fn inputs(state: *mut lua_State) -> c_int {
    // SAFETY: it pushes at most three values, and sets fields only of the table that it has made.
    unsafe {
        let call = current(state).call;
        for words in [call.keys, call.arguments] {
            ffi::lua_createtable(state, words.len() as c_int, 0);
            for (word, place) in words.iter().zip(1..) {
                push_text(state, word);
                ffi::lua_rawseti(state, -2, place);
            }
        }
    }
    2
}

unsafe extern "C-unwind" fn use_resp3(state: *mut lua_State) -> c_int {
    // SAFETY: any value, or none, can be read as a boolean.
    unsafe { current(state).resp3 = ffi::lua_toboolean(state, 1) != 0 };
    0
}

/// `redis.call`, which raises an error reply.
unsafe extern "C-unwind" fn call(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is the caller, and `pcall` leaves the reply on top of the stack.
    unsafe {
        pcall(state);
        if current(state).reply.first() == Some(&b'-') {
            ffi::lua_error(state);
        }
    }
    1
}

/// `redis.pcall`, which returns an error reply as it does any other.
unsafe extern "C-unwind" fn pcall(state: *mut lua_State) -> c_int {
    // SAFETY: Lua is the caller. All that `ask` owns is dropped before anything can raise.
    unsafe {
        let run = current(state);
        let is_answered = run.meter.check().is_ok()
            && ask(state, run).map_err(|stopped| run.meter.stop(stopped)).is_ok();
        if !is_answered || push_reply(state, run.meter, &mut &run.reply[..], 0).is_none() {
            raise_stop(state);
        }
    }
    1
}

/// Sends the server the words that are on the stack. It calls nothing that can raise.
unsafe fn ask(state: *mut lua_State, run: &mut Run) -> Result<(), Stopped> {
    run.reply.clear();
    // SAFETY: these calls only read the arguments. `lua_tolstring` is given only strings, which it
    // does not convert, and which the stack keeps alive until this returns.
    let (numbers, mut words) = unsafe {
        let mut words = SmallVec::<[&[u8]; 8]>::new();
        let mut numbers = Vec::new();
        for place in 1..=ffi::lua_gettop(state) {
            match ffi::lua_type(state, place) {
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(state, place, &mut length);
                    words.push(std::slice::from_raw_parts(start.cast(), length));
                }
                ffi::LUA_TNUMBER => {
                    // Adding 0 turns -0 into 0.
                    let text = number::float_text(ffi::lua_tonumber(state, place) + 0.0);
                    numbers.push((words.len(), text));
                    words.push(&[]);
                }
                _ => {
                    let error = b"ERR Command arguments must be strings or integers";
                    replies::push_line(b'-', error, run.reply);
                    return Ok(());
                }
            }
        }
        (numbers, words)
    };
    numbers.iter().for_each(|(place, text)| words[*place] = text.as_bytes());
    if words.iter().map(|word| word.len()).sum::<usize>() > MAX_MEMORY_BYTES {
        return Err(out_of_memory());
    }
    (run.server)(&words, run.resp3, run.reply)
}

/// Takes one reply off `input`, and pushes it. On failure the meter has the reason.
unsafe fn push_reply(
    state: *mut lua_State,
    meter: &Meter,
    input: &mut &[u8],
    depth: usize,
) -> Option<()> {
    meter.step().ok()?;
    // SAFETY: a level keeps at most four values on the stack, for which it first makes room, and
    // sets fields only of tables that it has made. A `Token` has no destructor.
    unsafe {
        let has_room = depth < MAX_DEPTH && ffi::lua_checkstack(state, 4) != 0;
        let Some((field, token)) = replies::take(input).filter(|_| has_room) else {
            meter.stop(Stopped("a cohort's reply is malformed".to_owned()));
            return None;
        };
        if let Some(name) = field {
            ffi::lua_createtable(state, 0, 1);
            push_text(state, name.as_bytes());
        }
        match token {
            Token::Number(number) => ffi::lua_pushnumber(state, number),
            Token::Text(text) => push_text(state, text),
            Token::False => ffi::lua_pushboolean(state, 0),
            Token::Nil => ffi::lua_pushnil(state),
            Token::Table(group, length) => {
                ffi::lua_createtable(state, 0, 0);
                for place in 1..=length {
                    match group {
                        Group::Array => ffi::lua_pushnumber(state, place as f64),
                        Group::Map | Group::Set => push_reply(state, meter, input, depth + 1)?,
                    }
                    match group {
                        Group::Array | Group::Map => push_reply(state, meter, input, depth + 1)?,
                        Group::Set => ffi::lua_pushboolean(state, 1),
                    }
                    ffi::lua_rawset(state, -3);
                }
            }
        }
        if field.is_some() {
            ffi::lua_rawset(state, -3);
        }
    }
    Some(())
}
