import { WIDE_INTEGERS } from './wide-integers.js';

const BASICS = `
local host, native_pcall, pack, concat = redis.pcall, pcall, struct.pack, table.concat
local error, next, rawget, select, tostring, type, unpack = error, next, rawget, select, tostring, type, unpack
local find, gsub, match, reverse, floor = string.find, string.gsub, string.match, string.reverse, math.floor
local protocol, running = 2, false

-- Numbers go to the host as their bytes, since Lua would print only 14 digits. The second string says which they are.
local function ask(topic, ...)
  local count, values, numbers = select('#', ...), {...}, nil
  for index = 1, count do
    local kind = type(values[index])
    if kind == 'number' then
      numbers = numbers or {}
      values[index], numbers[#numbers + 1] = pack('<d', values[index]), pack('<H', index)
    elseif kind ~= 'string' then
      return host('misuse', '')
    end
  end
  return host(topic, numbers and concat(numbers) or '', unpack(values, 1, count))
end

local function lacks(what) error(ask('lacks', what)) end
local function fail(message) error({err = 'ERR ' .. message}) end

-- Where the script stands, as "user_script:3: ". Lua keeps no frame for a function that ends in "return f()".
local function position()
  for level = 3, 10 do
    local _, place = native_pcall(error, '', level)
    if find(place, '^user_script:') then return place end
  end
  return 'user_script:' .. ask('line') .. ': '
end

-- Passes on what a protected call of a C function gave, with an error worded as if the script had called it.
local function native(name, succeeded, ...)
  if succeeded then return ... end
  if type((...)) ~= 'string' then error((...)) end
  error(position() .. gsub((...), "to '%?'", "to '" .. name .. "'", 1), 0)
end
`;

const REDIS_API = `
local function without_false(reply)
  if type(reply) ~= 'table' then return reply or nil end
  for index = 1, #reply do reply[index] = without_false(reply[index]) end
  return reply
end

function redis.pcall(...)
  if protocol == 2 then return (ask('call', ...)) end
  return (without_false(ask('call3', ...)))
end

local protected_call = redis.pcall
function redis.call(...)
  local reply = protected_call(...)
  if type(reply) == 'table' and reply.err then error(reply) end
  return reply
end

local function reworded(message)
  return (gsub(message, '__RLUA_E__:global%-read:(.*)', "Script attempted to access nonexistent global variable '%1'"))
end

local function with_plain_error(succeeded, ...)
  if succeeded then return true, ... end
  local problem = ...
  if type(problem) == 'table' and type(problem.err) == 'string' then problem = problem.err end
  return false, type(problem) == 'string' and reworded(problem) or problem
end
function pcall(...) return with_plain_error(native_pcall(...)) end

local native_sha1hex = redis.sha1hex
function redis.sha1hex(...)
  if select('#', ...) ~= 1 then fail('wrong number of arguments') end
  local kind = type((...))
  return native_sha1hex((kind == 'string' or kind == 'number') and (...) or '')
end

local function reply_of(make)
  return function(...)
    if select('#', ...) == 1 and type((...)) == 'string' then return make(...) end
    return {err = 'ERR wrong number or type of arguments'}
  end
end
redis.status_reply = reply_of(function(text) return {ok = text} end)
redis.error_reply = reply_of(function(text)
  text = match(text, '^%-?(%Z*)')
  local code, message = match(text, '^([^ ]*) (.*)$')
  return {err = (code or 'ERR') .. ' ' .. match(message or text, '^[\\r\\n]*(.-)[\\r\\n]*$')}
end)

function redis.setresp(...)
  if select('#', ...) ~= 1 then fail('redis.setresp() requires one argument.') end
  local wanted = tonumber((...))
  if wanted ~= 2 and wanted ~= 3 then fail('RESP version must be 2 or 3.') end
  protocol = wanted
end

local function nothing() end
redis.log, redis.debug, redis.set_repl = nothing, nothing, nothing
redis.REPL_NONE, redis.REPL_AOF, redis.REPL_SLAVE, redis.REPL_REPLICA, redis.REPL_ALL = 0, 1, 2, 2, 3
function redis.replicate_commands() return true end
function redis.breakpoint() return false end
function redis.acl_check_cmd() lacks('redis.acl_check_cmd') end
function os.clock() return ask('clock').double end
for _, name in next, {'getfenv', 'setfenv', 'newproxy'} do _G[name] = function() lacks(name) end end
setmetatable(redis, {__index = function(_, name)
  if name == 'REDIS_VERSION' or name == 'REDIS_VERSION_NUM' then return ask(name) or lacks('redis.' .. name) end
end})

-- Redis's generator, rand48, with its state in two halves. Until a script seeds it, it differs between processes.
local high, low
function math.randomseed(seed)
  seed = native('randomseed', native_pcall(bit.tobit, seed)) % 2^32
  high, low = floor(seed / 256), seed % 256 * 65536 + 0x330E
end
math.randomseed(ask('seed'))

local native_random = math.random
function math.random(...)
  native('random', native_pcall(native_random, ...))
  local product = low * 0xECE66D + 11
  high, low = (high * 0xECE66D + low * 0x5DE + floor(product / 2^24)) % 2^24, product % 2^24
  local fraction, first, last = (high * 128 + floor(low / 2^17)) % 2147483647 / 2147483647, ...
  if not first then return fraction end
  if not last then first, last = 1, first end
  first, last = math.modf(first), math.modf(last)
  return floor(fraction * (last - first + 1)) + first
end
`;

const RUNNING = `
local tags, scripts, flat, size = {}, {}, nil, 0
for _, tag in next, {'ok', 'err', 'double', 'boolean', 'map', 'array'} do tags[tag] = {ok = tag} end

local function add(tag, value)
  flat[size + 1], flat[size + 2], size = tags[tag], value, size + 2
  return size
end

local function field(value, name, kind)
  local found = rawget(value, name)
  return type(found) == kind and found
end

local function one_line(text) return (gsub(match(text, '^%Z*'), '[\\r\\n]', ' ')) end

-- Converts a result by Redis's rules. Anything but a string, an integer or nil becomes a tag and what belongs to it.
local function flatten(value, depth)
  local kind = type(value)
  if kind == 'boolean' and protocol == 3 then return add('boolean', value and 1 or 0) end
  if kind ~= 'table' then
    if kind == 'number' and not (value >= -2^63 and value < 2^63) then value = -2^63 end
    size = size + 1
    flat[size] = (kind == 'string' or kind == 'number') and value or value == true and 1
    return
  end
  if depth > 500 then return add('err', 'ERR reached lua stack limit') end
  if field(value, 'err', 'string') then return add('err', one_line(value.err)) end
  if field(value, 'ok', 'string') then return add('ok', one_line(value.ok)) end
  if field(value, 'double', 'number') then return add('double', pack('<d', value.double)) end
  if field(value, 'big_number', 'string') then return flatten(one_line(value.big_number)) end
  local verbatim = field(value, 'verbatim_string', 'table')
  if verbatim and field(verbatim, 'format', 'string') and field(verbatim, 'string', 'string') then
    return flatten(verbatim.string)
  end
  local map, count = field(value, 'map', 'table'), 0
  local members, counted = map or field(value, 'set', 'table'), add(map and 'map' or 'array', 0)
  if members then
    for key, item in next, members do
      flatten(key, depth + 1)
      if map then flatten(item, depth + 1) end
      count = count + (map and 2 or 1)
    end
  else
    while rawget(value, count + 1) ~= nil do
      count = count + 1
      flatten(value[count], depth + 1)
    end
  end
  flat[counted] = count
end

local function describe(problem)
  local message = type(problem) ~= 'table' and 'ERR ' .. reworded(tostring(problem)) or problem.err
  if type(message) ~= 'string' then message = 'ERR unknown error' end
  return {err = match(message, '^%Z*') .. ' script: ' .. running .. ', on @' .. gsub(position(), ': $', '.')}
end

-- Compiles a script when given its source, and otherwise runs it.
function __redis__run(sha, source)
  if running then fail('A script cannot run another') end
  local result
  running, protocol = sha, 2
  if source then
    scripts[sha], result = loadstring(source, '@user_script')
  else
    -- Lua 5.1 does not collect when it runs out of memory, so one script's garbage must not be left to the next.
    if gcinfo() > 8192 then collectgarbage() end
    local succeeded
    succeeded, result = xpcall(scripts[sha], describe)
    if not succeeded and type(result) ~= 'table' then result = {err = 'ERR ' .. tostring(result)} end
  end
  running, flat, size = false, {}, 0
  flatten(result, 0)
  result, flat = flat, nil
  return result
end

return {false}
`;

/** Gives the interpreter Redis's scripting API. The topics that it asks the host about are answered in interpreter.ts. */
export const PRELUDE = `return assert(loadstring([==[${BASICS}${WIDE_INTEGERS}${REDIS_API}${RUNNING}]==], '=prelude'))()`;
