/** Changes such as LTRIM come in thousands, so each is fitted in only under this many newer ones, of this size. */
const FEW_CHANGES = 64;
const FEW_BYTES = 64 * 1024;
const FEW_MEMBERS = 1000;

/** Runs other clients' newer changes again, once an older write has been put under them. */
export const REDO = `
local function try(command)
  -- Redis 6 corrupts its heap if INCRBYFLOAT shrinks the list that it keeps for a script's arguments. SET PX frees that.
  if command[1] == 'incrbyfloat' and not redis.REDIS_VERSION then
    attempt('SET', scratch, '', 'PX', '1000')
    attempt('DEL', scratch)
  end
  return attempt(unpack(command))
end

local function run(command)
  local reply = try(command)
  if failed(reply) then error(reply.err, 0) end
  return reply
end

-- The changes after this time, or nothing if one is no longer kept or this user may not make it.
local function redoable(stamp, after, all)
  local changes = changes_after(stamp, after, all)
  if newer(stamp.droppedAt, stamp.droppedBy, after) then return end
  for _, change in ipairs(changes) do
    local asked, allowed = pcall(redis.acl_check_cmd, unpack(change[3]))
    if asked and not allowed then return end
  end
  return changes
end

local function redo(changes, member)
  for _, change in ipairs(changes) do
    if not member or change[4] == member then try(change[3]) end
  end
end

local READS = {string = {'GET'}, hash = {'HGETALL'}, set = {'SMEMBERS'}, list = {'LRANGE', 0, -1},
  zset = {'ZRANGE', 0, -1, 'WITHSCORES'}}

-- All that a key holds as a flat list, and its type. Nothing if it cannot be read.
local function contents(key)
  local kind = attempt('TYPE', key).ok
  if kind == 'none' then return {}, kind end
  local items = READS[kind] and attempt(READS[kind][1], key, unpack(READS[kind], 2))
  if not items or failed(items) then return end
  work = work + #items
  return kind == 'string' and {items} or items, kind
end

-- For commands that add members: how many arguments each takes, and where its name is among them.
local ADDS = {hset = {2, 0}, hmset = {2, 0}, hsetnx = {2, 0}, hincrby = {2, 0}, hincrbyfloat = {2, 0}, sadd = {1, 0},
  zadd = {2, 1}, zincrby = {2, 1}, lpush = {1, 0}, rpush = {1, 0}}

-- The command with only the members that 'keeps' accepts, or nothing if that leaves none.
local function keeping(command, keeps)
  local layout = ADDS[command[1]]
  if not layout then return command end
  local first = 3
  while command[1] == 'zadd' and command[first] and not tonumber(command[first]) do first = first + 1 end
  local kept = {unpack(command, 1, first - 1)}
  for position = first, #command, layout[1] do
    if keeps(command[position + layout[2]]) then
      for offset = 0, layout[1] - 1 do kept[#kept + 1] = command[position + offset] end
    end
  end
  return kept[first] and kept
end

-- The changes without the members that are no longer there. A pop leaves no stamp, and a job must not come back.
local function still_standing(key, changes)
  if not changes[1] then return changes end
  local items, kind = contents(key)
  if not items or kind == 'string' then return changes end
  local counts, last_first, standing = {}, {}, {}
  for position = 1, #items, (kind == 'hash' or kind == 'zset') and 2 or 1 do
    counts[items[position]] = (counts[items[position]] or 0) + 1
  end
  local function is_there(member)
    local count = counts[member] or 0
    if kind == 'list' then counts[member] = count - 1 end
    return count > 0
  end
  for position = #changes, 1, -1 do last_first[#last_first + 1] = keeping(changes[position][3], is_there) or nil end
  for position = #last_first, 1, -1 do standing[#standing + 1] = {false, false, last_first[position]} end
  return standing
end

-- Whether the key holds just what these changes make of nothing, so that no write without a stamp has touched it.
local function is_made_of(key, changes)
  for _, change in ipairs(changes) do attempt(change[3][1], scratch, unpack(change[3], 3)) end
  local made, held = contents(scratch), contents(key)
  attempt('DEL', scratch)
  if not (made and held) or #made ~= #held then return false end
  table.sort(made)
  table.sort(held)
  return table.concat(made, ' ') == table.concat(held, ' ')
end

local function few_changes_after(stamp, at)
  if (paged_after(stamp, at) or 0) > ${FEW_BYTES} then return end
  local changes = changes_after(stamp, at)
  return changes[1] and #changes <= ${FEW_CHANGES} and redoable(stamp, at)
end

-- Takes the changes off a list, if they are all pushes and still at its ends.
local function undo_pushes(key, changes)
  local ends = {l = {}, r = {}}
  for _, change in ipairs(changes) do
    local side = ends[string.match(change[3][1], '^(.)push') or '']
    if not side then return false end
    for position = 3, #change[3] do side[#side + 1] = change[3][position] end
  end
  local head, tail = attempt('LRANGE', key, 0, #ends.l), attempt('LRANGE', key, -#ends.r - 1, -1)
  for position, element in ipairs(ends.l) do
    if head[#ends.l + 1 - position] ~= element then return false end
  end
  for position, element in ipairs(ends.r) do
    if tail[#tail - #ends.r + position] ~= element then return false end
  end
  return not failed(attempt('LTRIM', key, #ends.l, -#ends.r - 1))
end

-- Whether a sorted set's changes can run twice to the same effect, and whether one of them removes a range.
local function are_repeatable(changes)
  local has_range = false
  for _, change in ipairs(changes) do
    local name = change[3][1]
    if name == 'zremrangebyscore' or name == 'zremrangebylex' then has_range = true
    elseif name ~= 'zrem' and name ~= 'zadd' then return false end
    for position = 3, name == 'zadd' and math.min(#change[3], 8) or 0 do
      if change[3][position] == 'INCR' then return false end
    end
  end
  return true, has_range
end

-- A push without the elements that a newer LREM would have removed, or nothing if that leaves none.
local function without_removed(command, changes)
  return keeping(command, function(element)
    for _, change in ipairs(changes) do
      if change[6] == 'unspent' and change[3][4] == element then
        if tonumber(change[3][3]) ~= 0 then change[6] = nil end
        return false
      end
    end
    return true
  end)
end

local ORDERED = {lrem = 'trims', ltrim = 'trims', lpush = 'pushes', rpush = 'pushes', zadd = 'scores', zincrby = 'scores',
  zremrangebyscore = 'range', zremrangebylex = 'range', zremrangebyrank = 'range'}

-- Runs a change as if it had come before the newer ones. Returns its reply and what ran, or nothing if they undo it all.
local function run_under(key, command, stamp, at)
  local role = ORDERED[command[1]]
  local changes = role and (stamp.log or stamp.pages) and few_changes_after(stamp, at)
  if not changes then return run(command), command end
  if role == 'pushes' then
    command, stamp.dirty = without_removed(command, changes), true
    return command and run(command), command
  end

  local left = ttl_of(key)
  if role ~= 'trims' then
    local repeatable, has_range = are_repeatable(changes)
    local matters = repeatable and (has_range or role == 'range')
    local size = matters and attempt('ZCARD', key)
    changes = type(size) == 'number' and size <= ${FEW_MEMBERS} and still_standing(key, changes) or {}
  elseif not undo_pushes(key, changes) then
    changes = {}
  end
  local reply = try(command)
  redo(changes)
  -- The key may have been empty in between.
  if left > 0 and ttl_of(key) == -1 then attempt('PEXPIRE', key, left) end
  if failed(reply) then error(reply.err, 0) end
  return reply, command
end
`;
