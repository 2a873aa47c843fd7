/** A moment, in ms since the epoch, that no server will see. */
const FAR = 2 ** 45;

/**
 * `read_clock(key)` gives Redis's time in ms. TIME would need a right of its own, so it reads how long a key that
 * expires at a fixed moment has left. The first DEL makes Redis allow the SET even when it is out of memory.
 */
export const READ_CLOCK = `
local function read_clock(key)
  redis.call('DEL', key)
  redis.call('SET', key, '', 'PXAT', '${FAR}')
  local left = redis.pcall('PTTL', key)
  redis.call('DEL', key)
  if type(left) == 'table' then error(left) end
  return ${FAR} - left
end
`;

/**
 * Decodes what `encodeCall` in `../encoding.ts` sends, into `header` and `records`. Afterwards every time is in µs on
 * Redis's clock, `now` is the moment of encoding, and each step has its `key`.
 */
export const PRELUDE = `
${READ_CLOCK}
local attempt = redis.pcall
local header = cjson.decode(ARGV[1])
local records = cjson.decode(table.concat(ARGV, '', 2, 1 + header.pieces))
local writer, scratch = header.writer, header.scratch

local function failed(reply)
  return type(reply) == 'table' and reply.err
end

local clock
-- The present. A batch can be long on its way, so this may be well after 'now'.
local function present()
  clock = clock or read_clock(scratch) * 1000 + 500
  return clock
end
local now = header.now or present()

local function insert_values(command)
  for position = 2, #command do
    if type(command[position]) == 'number' then command[position] = ARGV[1 + header.pieces + command[position]] end
  end
end

local has_values = #ARGV > 1 + header.pieces
for _, record in ipairs(records) do
  record.at = now + record.at
  for _, step in ipairs(record.steps) do
    if has_values then
      insert_values(step.run)
      for _, command in ipairs(step.rebuild or {}) do insert_values(command) end
    end
    step.key = step.run[step.moves and 3 or 2]
    if step.ends then step.ends = now + step.ends end
    if step.endsSetAt then step.endsSetAt = now + step.endsSetAt end
    if step.endsSince then step.endsSince = now + step.endsSince end
    if step.wasUntil then step.wasUntil = now + step.wasUntil end
    if step.from then step.from = now + step.from end
    if step.seenAt then step.seenAt = now + step.seenAt end
  end
end
`;
