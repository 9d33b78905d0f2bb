-- Takes from a fresh Lua all that a script must not have, seals the rest, and returns the ways in.
--
-- A script's globals and libraries are empty tables that stand before the real ones. So only what writes raw needs a guard.
local host, libraries = ...

local error, getmetatable, pairs, select, setfenv, setmetatable, tonumber, tostring, type =
    error, getmetatable, pairs, select, setfenv, setmetatable, tonumber, tostring, type
local collectgarbage, loadstring, pcall, rawset, unpack, xpcall = collectgarbage, loadstring, pcall, rawset, unpack, xpcall
local byte, find, gmatch, gsub, match = string.byte, string.find, string.gmatch, string.gsub, string.match
local concat, insert = table.concat, table.insert
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local explain, locate, tick = host.explain, host.locate, host.tick

local READ_ONLY = "Attempt to modify a readonly table"
local sealed = {}

local function refuse()
    error(READ_ONLY, 2)
end

local nothing = setmetatable({}, { __newindex = refuse, __metatable = false })
sealed[nothing] = true

local function seal(real)
    local metatable = { __index = real, __newindex = refuse, __metatable = nothing }
    local front = setmetatable({}, metatable)
    sealed[front] = true
    return front, metatable
end

local strict = {
    __index = function(_, name)
        error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
}

local globals = { _VERSION = _VERSION }
for name in gmatch("assert error gcinfo getmetatable ipairs next pairs rawequal rawget select tonumber tostring type", "%a+") do
    globals[name] = _G[name]
end
local environment, environment_metatable = seal(globals)
globals._G = environment

function globals.rawset(target, ...)
    if sealed[target] then error(READ_ONLY, 0) end
    return rawset(target, ...)
end

function globals.setmetatable(target, ...)
    if sealed[target] then error(READ_ONLY, 0) end
    return setmetatable(target, ...)
end

function table.insert(target, ...)
    if sealed[target] then error(READ_ONLY, 0) end
    return insert(target, ...)
end

-- Stopping the collector would outlast the script.
function globals.collectgarbage(option, ...)
    if option == "stop" or option == "setpause" or option == "setstepmul" then return 0 end
    return collectgarbage(option or "collect", ...)
end

-- After a space, bytecode is only bad text.
local function load_text(text, name)
    if type(text) == "string" and byte(text) == 27 then text, name = " " .. text, name or text end
    local chunk, problem = loadstring(text, name)
    if chunk then return setfenv(chunk, environment) end
    return nil, problem
end
globals.loadstring = load_text

-- Lua's own may free the chunk's name while the reader runs.
function globals.load(reader, name)
    local pieces = {}
    for piece in reader do
        if piece == "" then break end
        pieces[#pieces + 1] = piece
    end
    return load_text(concat(pieces), name or "=(load)")
end

-- Lua's own overflows in counting the results.
local function is_moderate(index)
    index = tonumber(index or 0) or 0
    return index > -2 ^ 30 and index < 2 ^ 30
end

function globals.unpack(list, first, last)
    if first ~= nil and not (is_moderate(first) and is_moderate(last)) then error("too many results to unpack", 2) end
    return unpack(list, first, last)
end

-- The matcher recurses for each of these signs, with no bound of its own.
local function check_pattern(pattern)
    if type(pattern) == "string" and #pattern > 5000 and select(2, gsub(pattern, "[()*+?-]", "")) > 5000 then
        error("pattern too complex", 3)
    end
end

function string.find(text, pattern, start, is_plain)
    if not is_plain then check_pattern(pattern) end
    return find(text, pattern, start, is_plain)
end

function string.match(text, pattern, start)
    check_pattern(pattern)
    return match(text, pattern, start)
end

function string.gmatch(text, pattern)
    check_pattern(pattern)
    return gmatch(text, pattern)
end
string.gfind = string.gmatch

function string.gsub(text, pattern, replacement, most)
    check_pattern(pattern)
    return gsub(text, pattern, replacement, most)
end

-- `tick` fails again for a script that is being ended, so that nothing can catch that for good.
local function caught(is_ok, ...)
    if is_ok then return true, ... end
    tick()
    return false, explain((...))
end

local function as_text(is_ok, ...)
    local problem = ...
    if not is_ok and type(problem) == "table" and type(problem.err) == "string" then return false, problem.err end
    return is_ok, ...
end

function globals.pcall(...)
    return as_text(caught(pcall(...)))
end

-- The error that ends a script comes from the hook, and no hook would watch its handler.
function globals.xpcall(body, handler)
    return caught(xpcall(body, function(problem)
        if pcall(tick) then return handler(explain(problem)) end
    end))
end

-- Each coroutine has its own count of instructions, which a short one never reaches.
function coroutine.create(body)
    tick()
    return create(body)
end

function coroutine.wrap(body)
    tick()
    return wrap(body)
end

function coroutine.resume(...)
    return caught(resume(...))
end

math.random, math.randomseed = host.random, host.randomseed
libraries.coroutine, libraries.math, libraries.string, libraries.table = coroutine, math, string, table
libraries.os = { clock = host.clock }

local registrar = { register_function = host.register_function }
for name, value in pairs(libraries.redis) do
    if name == "log" or (type(value) ~= "function" and not find(name, "^REPL_")) then registrar[name] = value end
end
local loading = { redis = (seal(setmetatable(registrar, strict))), setmetatable = globals.setmetatable }
loading.server = loading.redis

for name, library in pairs(libraries) do
    globals[name] = seal(library)
end
globals.server = globals.redis
getmetatable("").__metatable = seal({ __index = globals.string })
setmetatable(globals, strict)
setmetatable(loading, strict)

-- Each sets all that it needs, since a script that is killed may end anywhere.
local entries = { environment = environment }

function entries.script(body, keys, arguments)
    environment_metatable.__index, globals.KEYS, globals.ARGV = globals, keys, arguments
    local is_ok, result = xpcall(body, locate)
    globals.KEYS, globals.ARGV = false, false
    return is_ok, result
end

entries["function"] = function(body, keys, arguments)
    environment_metatable.__index, globals.KEYS, globals.ARGV = globals, nil, nil
    return xpcall(function() return (body(keys, arguments)) end, locate)
end

function entries.library(body)
    environment_metatable.__index = loading
    return xpcall(body, locate)
end

return entries
