/** Scripts whose reply is the same on every supported server. They get the keys k and j, and the arguments below. */
export const ARGUMENTS = ['1766203200000', Buffer.from([0, 255, 13, 10, 128]), 'é'];

const lines = (text) => text.trim().split(/\n(?! )/);

export const PROBES = lines(String.raw`
return
return 1, 2
return {1, 2.9, -2.9, 'a', true, false, 3, nil, 4}
return {2^53, 2^53 + 2, -2^53 - 2, 2^62, -2^63, 2^32, -2^32, -1, 2^31}
return {{}, {{}}, {ok = 'FINE'}, {err = 'MY trouble'}, {1, {2, {3}}}, function() end, 1}
return {ok = 'two\r\nlines'}
return {err = 'MY trouble', ok = 'x'}
return {err = 1, ok = 2, 'list'}
return setmetatable({}, {__index = {1, 2}})[2]
return {KEYS, ARGV, #ARGV[2], #ARGV[3]}
return redis.status_reply('PONG')
return redis.error_reply('LIMIT reached')
return {redis.sha1hex(''), redis.sha1hex(ARGV[2]), redis.sha1hex(12)}
return {tostring(1766203200000123), tostring(0.1), 1e15 .. '', tostring(2^63), 10 / 2 .. '', tostring(-1 / 0)}
return {string.format('%d %i', ARGV[1], 1766203200000123), ('%d'):format(-2^40 - 0.5), string.format('%d%%', 2^31)}
return string.format('%020d|%-20d|%+d|% d|%.15d|%20.15d|%5d|%d', 2^40, 2^40, 2^40, 2^40, -2^40, 2^40, -3, -0.5)
return string.format('%x %X %#x %#X %o %#o %u %x %016x', 2^40 + 171, 2^40 + 171, 2^33, 2^35, 2^33, 2^33, 2^50, -1, 2^32)
return string.format('%s %q %5.2f %g %.17g %c %e %.0f %5s', 'a', 'b"\n', 1 / 3, 1e20, 0.1, 65, 12345.678, 2^60, 12)
return {tonumber('ffffffffff', 16), tonumber('zzzzzzzzzz', 36), tonumber('101', 2), tonumber('0xffffffffff'), tonumber(' 12 '), tonumber('1e3'), tonumber('12', 10), tonumber('x') == nil, tonumber(nil) == nil, tonumber(false) == nil}
return {('hello'):sub(2, 2^40), ('hello'):sub(-2^40), ('hello'):byte(1, 2^33)}
return {math.floor(ARGV[1] / 7), ARGV[1] % 60000, math.fmod(-7, 3), -7 % 3, math.ceil(2^40 + 0.5), tostring(math.sqrt(2)), tostring(math.exp(1))}
math.randomseed(42) return {math.random(1000000), math.random(5, 10), tostring(math.random())}
math.randomseed(-7) return {math.random(1000000), math.random(-5, 5)}
return {string.find('a.b', '.', 1, true), string.match('key:12', '(%a+):(%d+)'), (string.gsub('abc', '%w', '%0%0'))}
local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 0) return {table.concat(t, ','), unpack(t)}
local t = {} for k in pairs({a = 1, bb = 2, ccc = 3, 4}) do t[#t + 1] = k end return t
return {cjson.encode({a = {1, 2.5, 'x/\n'}}), cjson.encode({}), cjson.encode(1766203200000123), cjson.encode(ARGV[2])}
local v = cjson.decode('{"a":[1,null,"\\u00e9"],"t":1766203200000}') return {v.a[2] == cjson.null, v.a[3], v.t}
return {cmsgpack.pack({1, -1, 2^31, 2^40, -2^40, 0.5, 0.1, ARGV[2]}), cmsgpack.pack({a = true})}
return cmsgpack.unpack(cmsgpack.pack({2^31, 2^32 - 1, 2^40, -2^31, -2^40, 1766203200000, {'x'}}))
return {struct.pack('>HI4d', 258, 2^32 - 1, 0.1), struct.pack('bs', -1, 'x'), struct.pack('<i', -2), struct.size('>Hd')}
return {struct.pack('>I8', ARGV[1]), struct.pack('<lLT', -2, 2^40, 3), struct.pack('>Bi6c2', 1, -2^40, 'ab'), struct.size('lL')}
return {struct.unpack('>Bc0I8i6 l', struct.pack('>Bc0I8i6l', 2, 'ab', ARGV[1], -2^40, -5))}
return {struct.unpack('>Ii', '\255\255\255\255\255\255\255\255')}
return {bit.band(255, 2^40 + 15), bit.lshift(1, 31), bit.tohex(-1), bit.bxor(5, 3), bit.tobit(2^32 + 1), bit.rshift(-1, 28)}
local f = coroutine.wrap(function(a) return coroutine.yield(a + 1) * 2 end) return {f(1), f(5)}
return loadstring('return 1 + 1')()
return {pcall(error, 'x', 0)}
return {pcall(function() error('x') end)}
return {pcall(function() return 1, nil, 3 end)}
return {redis.call('set', KEYS[1], ARGV[2]), redis.call('get', KEYS[1]), redis.call('get', KEYS[2]) == false}
redis.call('set', KEYS[1], 'OK') return {redis.call('get', KEYS[1]).ok == nil, redis.call('set', KEYS[1], 1, 'get').ok == nil, redis.call('type', KEYS[1]).ok}
return {redis.call('set', KEYS[1], 1, 'nx').ok, type(redis.call('SET', KEYS[1], 1, 'NX'))}
redis.call('rpush', KEYS[1], 1766203200000123, 0.1, 1 / 3, 1e15, 1e17, 2^53 + 2, 1e21, -1e-7, 1 / 0, 0, 19.99) return redis.call('lrange', KEYS[1], 0, -1)
redis.call('zadd', KEYS[1], 1766203200000.123, 'a') return redis.call('zrange', KEYS[1], 0, -1, 'withscores')
return {redis.call('incrby', KEYS[1], -2^40), redis.call('incrby', KEYS[2], '9223372036854775807') == 2^63}
redis.call('hset', KEYS[1], 'a', 1) return {redis.call('hmget', KEYS[1], 'x', 'a'), redis.call('hgetall', KEYS[1])}
redis.call('lpush', KEYS[1], 1) return redis.pcall('get', KEYS[1]).err
redis.call('lpush', KEYS[1], 1) return redis.pcall('get', KEYS[1])
local t = redis.call('time') return {#t, type(t[1]), #t[1], t[2] + 0 < 1000000}
return {redis.replicate_commands(), redis.LOG_WARNING, redis.REPL_ALL, redis.log(redis.LOG_DEBUG, 'x'), _VERSION}
return {{double = 1.5}, {double = 3}, {map = {a = 1}}, {set = {a = true}}}
redis.setresp(3) return {true, false, redis.call('get', KEYS[1]) == nil}
redis.setresp(3) redis.call('hset', KEYS[1], 'a', 1) local r = redis.call('hgetall', KEYS[1]) return {r.map.a, r}
redis.setresp(3) redis.call('sadd', KEYS[1], 'a') local r = redis.call('smembers', KEYS[1]) return {r.set.a, r}
redis.setresp(3) redis.call('zadd', KEYS[1], 1.5, 'a') return {redis.call('zscore', KEYS[1], 'a').double * 2, redis.call('zrange', KEYS[1], 0, -1, 'withscores')}
redis.setresp(3) redis.call('set', KEYS[2], 1) local r = redis.call('mget', KEYS[1], KEYS[2]) return {r[1] == nil, r[2]}
`);

/** Scripts that fail, or that show an error. Redis 6.2 words these otherwise. */
export const FAILING_PROBES = lines(`
return +
error('plain')
error({err = 'MINE as a table'})
error(12)
local a = 1
 local b = a .. {}
return missing
created = 1
redis.call = nil
string.format = nil
setmetatable(_G, nil)
rawset(_G, 'a', 1)
return io.open('/etc/hostname')
return require('os')
return dofile('x')
return debug.getinfo(1)
redis.call('set', KEYS[1], 'a')
 redis.call('incr', KEYS[1])
 redis.call('set', KEYS[2], 'never')
redis.call('set', KEYS[1], 'a')
 return redis.call('incr', KEYS[1])
local function add() local n = redis.call('lpush', KEYS[1], 1) return n end
 redis.call('set', KEYS[1], 'a')
 add()
local s = string.format('%d', 'x')
local s = string.format('%y', 1)
local n = tonumber()
local n = math.random(0)
redis.setresp(4)
redis.sha1hex()
local function deep() return 1 + deep() end deep()
return cjson.decode('{')
`);

/** Valkey words these otherwise. */
export const MISUSES = lines(`
redis.call()
redis.call('get')
redis.call('get', {})
redis.call('set', KEYS[1], nil)
`);

export const REDIS_7_PROBES = lines(`
return {redis.error_reply('bare'), redis.error_reply('-CODE text'), redis.error_reply(1), redis.status_reply()}
redis.call('set', KEYS[1], 'a') return {pcall(redis.call, 'incr', KEYS[1])}
redis.call('set', KEYS[1], 'a') return redis.pcall('incr', KEYS[1])
return {pcall(function() return missing end)}
return {{big_number = '123456789012345678901234567890'}, {verbatim_string = {format = 'txt', string = 'x'}}}
return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM}
`);
