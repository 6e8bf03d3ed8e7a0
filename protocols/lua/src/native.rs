//! What the libraries that are written in Rust share: their arguments, results and errors.

use std::rc::Rc;

use mlua::{Function, Lua, LuaString, MultiValue, Value};

use crate::meter::Meter;

/// A library's function. `sandbox.lua` raises its [`Failure::Misuse`] as an ordinary error.
pub type Native = fn(&Lua, &Meter, MultiValue) -> Result<MultiValue, Failure>;

/// What a function in Rust gives `sandbox.lua`: its results, or why a script called it wrongly.
pub enum Failure {
    /// The script can catch this one.
    Misuse(String),
    Lua(mlua::Error),
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        Self::Lua(error)
    }
}

impl From<&str> for Failure {
    fn from(reason: &str) -> Self {
        Self::Misuse(reason.to_owned())
    }
}

pub fn wrap(lua: &Lua, meter: Rc<Meter>, function: Native) -> mlua::Result<Function> {
    lua.create_function(move |lua, arguments| {
        let (is_ok, mut results) = match function(lua, &meter, arguments) {
            Ok(results) => (true, results),
            Err(Failure::Misuse(reason)) => (false, one(Value::String(lua.create_string(reason)?))),
            Err(Failure::Lua(error)) => return Err(error),
        };
        results.push_front(Value::Boolean(is_ok));
        Ok(results)
    })
}

pub fn one(value: Value) -> MultiValue {
    MultiValue::from_vec(vec![value])
}

pub fn text_of(lua: &Lua, argument: Option<&Value>) -> Result<LuaString, Failure> {
    let text = lua.coerce_string(argument.cloned().unwrap_or_default())?;
    Ok(text.ok_or("bad argument (string expected)")?)
}

pub fn number_of(lua: &Lua, argument: Option<&Value>) -> Result<f64, Failure> {
    let number = lua.coerce_number(argument.cloned().unwrap_or_default())?;
    Ok(number.ok_or("bad argument (number expected)")?)
}
