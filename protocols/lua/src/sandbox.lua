-- Builds all that a script can reach, and returns its environment and the function that runs one.
-- `native` has the functions that are written in Rust.
local native = ...
local error, pcall, rawget, rawset, select, tonumber, type, unpack =
  error, pcall, rawget, rawset, select, tonumber, type, unpack

local protected = {}

local function refuse()
  error("Attempt to modify a readonly table", 2)
end

local function readonly(fields)
  local proxy = setmetatable({}, { __index = fields, __newindex = refuse, __metatable = false })
  protected[proxy] = true
  return proxy
end

-- A function in Rust gives true and its results, or false and the reason.
local function results(ok, ...)
  if not ok then
    error((...), 0)
  end
  return ...
end

local function checked(call)
  return function(...)
    return results(call(...))
  end
end

-- Lua's own functions run in C, where nothing can stop them. These refuse what would take too long.
local check_pattern = checked(native.check_pattern)
local find, gmatch, gsub, match, rep = string.find, string.gmatch, string.gsub, string.match, string.rep
local insert, sort = table.insert, table.sort

function string.find(text, pattern, start, is_plain)
  check_pattern(text, pattern, start or 1, is_plain and "plain" or "once")
  return find(text, pattern, start, is_plain)
end

function string.match(text, pattern, start)
  check_pattern(text, pattern, start or 1, "once")
  return match(text, pattern, start)
end

function string.gmatch(text, pattern)
  check_pattern(text, pattern, 1, "each")
  return gmatch(text, pattern)
end

-- Each gsub has a buffer on the thread's stack, and its replacement may call gsub again.
local gsub_depth = 0

local function leave_gsub(...)
  gsub_depth = gsub_depth - 1
  return results(...)
end

function string.gsub(text, pattern, replacement, most)
  check_pattern(text, pattern, 1, "replace", replacement)
  if gsub_depth >= 16 then
    error("gsub is nested over its limit of 16", 2)
  end
  gsub_depth = gsub_depth + 1
  return leave_gsub(pcall(gsub, text, pattern, replacement, most))
end

function string.rep(text, count)
  return text == "" and "" or rep(text, count)
end

string.dump, string.gfind = nil, string.gmatch
getmetatable("").__metatable = false

local function is_index(number)
  number = tonumber(number)
  return number and number > -2 ^ 20 and number < 2 ^ 30
end

function table.insert(list, ...)
  if select("#", ...) > 1 and not is_index((...)) then
    error("bad argument #2 to 'insert' (position out of bounds)", 2)
  end
  return insert(list, ...)
end

local function ascending(a, b)
  return a < b
end

function table.sort(list, order)
  order = order or ascending
  return sort(list, function(a, b)
    return order(a, b)
  end)
end

-- A limit is raised from Rust, as userdata, or by Lua's allocator. No script may catch one.
local function is_fatal(failure)
  return type(failure) == "userdata" or failure == "not enough memory"
end

local function caught(ok, ...)
  if ok then
    return true, ...
  end
  local failure = ...
  if is_fatal(failure) then
    error(failure, 0)
  end
  return false, type(failure) == "table" and rawget(failure, "err") or failure
end

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  REDIS_VERSION = "7.0.15", REDIS_VERSION_NUM = 0x7000f,
  call = native.call, pcall = native.pcall, sha1hex = checked(native.sha1hex),
}

function redis.error_reply(text)
  text = gsub(text, "^%-", "")
  return { err = find(text, " ", 1, true) and text or "ERR " .. text }
end

function redis.status_reply(text)
  return { ok = text }
end

function redis.setresp(version)
  if version ~= 2 and version ~= 3 then
    error("RESP version must be 2 or 3.", 0)
  end
  native.use_resp3(version == 3)
end

-- A tenant's text has no place in the server's log.
function redis.log() end

function redis.replicate_commands()
  return true
end

function redis.set_repl(flags)
  if flags ~= redis.REPL_ALL then
    error("every effect of a script is replicated, so set_repl takes only REPL_ALL", 0)
  end
end

local function library(functions)
  for name, value in pairs(functions) do
    functions[name] = type(value) == "function" and checked(value) or value
  end
  return readonly(functions)
end

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, getmetatable = getmetatable, ipairs = ipairs,
  next = next, pairs = pairs, rawequal = rawequal, rawget = rawget, select = select,
  setmetatable = setmetatable, tonumber = tonumber, tostring = tostring, type = type,
  math = readonly(math), string = readonly(string), table = readonly(table), redis = readonly(redis),
  bit = library(native.bit), cjson = library(native.cjson), cmsgpack = library(native.cmsgpack),
  struct = library(native.struct),
}
globals.server = globals.redis

function globals.pcall(...)
  return caught(pcall(...))
end

-- Lua 5.1 may run a handler where the clock is not checked, so it is called afterwards.
local function handled(handler, ok, ...)
  if ok then
    return true, ...
  end
  if is_fatal((...)) then
    error((...), 0)
  end
  return false, (select(2, caught(pcall(handler, (...)))))
end

function globals.xpcall(body, handler)
  return handled(handler, pcall(body))
end

function globals.rawset(fields, key, value)
  if protected[fields] then
    refuse()
  end
  return rawset(fields, key, value)
end

function globals.unpack(list, first, last)
  if not (is_index(first or 1) and is_index(last or 1)) then
    error("too many results to unpack", 2)
  end
  return unpack(list, first, last)
end

local environment = readonly(globals)
globals._G = environment
setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})

local inputs = native.inputs

return environment, function(script)
  globals.KEYS, globals.ARGV = inputs()
  local ok, result = pcall(script)
  if not ok and is_fatal(result) then
    error(result, 0)
  end
  return ok, result
end
