/** How long after another client's replay, or direct write, an older write is still known to be older. */
export const STAMP_TTL = 3600 * 1000;

/**
 * Most of a backlog is plain writes to keys that nobody has stamped, and there is nothing to weigh those against.
 * `write_unstamped` makes such a SET, or without a value a DEL, and its stamp, which begins as `stamps.ts` reads it.
 * It returns false, with nothing changed, if the key has a stamp or Redis refuses either.
 */
export const FIRST_WRITE = `
local LAYOUT = 1

local function short_hash(text)
  return string.sub(redis.sha1hex(text), 1, 24)
end

local function ttl_text(deadline)
  return string.format('%.0f', math.min(math.ceil((deadline - now) / 1000), 2 ^ 53))
end

local function write_unstamped(key, value, at, ends)
  local name, digest, packed = header.stamps .. short_hash(key), value and string.sub(redis.sha1hex(value), 1, 12) or '-'
  if ends then packed = cmsgpack.pack(LAYOUT, at, writer, digest, false, false, false, at, writer, at, true, ends)
  else packed = cmsgpack.pack(LAYOUT, at, writer, digest) end
  local reply = attempt('SET', name, packed, 'NX', 'PX', '${STAMP_TTL}')
  if not reply or reply.err then return false end
  if not value then reply = attempt('DEL', key)
  elseif ends then reply = attempt('SET', key, value, 'PX', ttl_text(ends))
  else reply = attempt('SET', key, value) end
  if type(reply) ~= 'table' or not reply.err then return true end
  attempt('DEL', name)
  return false
end
`;
