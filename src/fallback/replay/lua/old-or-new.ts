/** A deadline in Redis that is later than the known one by more than this, in µs, is someone's renewal. */
const RENEWAL_SLACK = 250_000;
/** Two batches date one write within this, in µs. */
const SAME_WRITE = 20_000;
/** Two readings of one deadline differ by less than this, in µs. */
const SAME_DEADLINE = 1_000_000;

/**
 * Chooses between an old and a new write. `APPLY[step.kind](step, stamp, at)` makes Redis hold what it would, had the
 * step arrived at the time `at` when it was made. It returns nothing, `superseded`, `taken` or `gone`, and raises
 * Redis's error if the write is refused.
 */
export const OLD_OR_NEW = `
local function has_passed(deadline)
  return deadline and deadline <= now
end

local function is_superseded(step, stamp, at)
  if newer(stamp.replacedAt, stamp.replacedBy, at) then return true end
  -- SET XX would not have run after a delete.
  return step.run[1] ~= 'del' and newer(stamp.updatedAt, stamp.updatedBy, at)
end

-- Whether a write at this time has lost its value to a newer SET KEEPTTL, which left its deadline standing.
local function has_kept_deadline(stamp, at, deadline)
  return stamp.keptSince and stamp.keptSince < at and stamp.replacedAt < (deadline or math.huge)
end

local function is_void(step, stamp)
  return stamp.voidAt and math.abs(stamp.voidAt - (step.endsSetAt or 0)) < ${SAME_WRITE}
end

-- The deadline that was chosen last is the one that counts. Also returns whether it is the step's own choice.
local function deadline_of(step, stamp, at)
  local own, set_at = step.ends, step.endsSetAt
  if not (stamp.ttlAt or stamp.replacedAt or stamp.lapsed or stamp.voidAt) then return own, set_at ~= nil end
  if set_at and set_at <= at and (step.kind == 'change' or step.keepsTtl) then
    -- Its journal chose a deadline earlier, but the key was absent then, or has been emptied or replaced since.
    if is_void(step, stamp) or (stamp.ttlBy == writer and not stamp.ttlHeld)
      or newer(stamp.keptSince or stamp.replacedAt, stamp.replacedBy, set_at) then
      own, set_at = nil, nil
    end
  end
  -- Its journal's renewals count against another's deadline only if they began in time.
  local function outranks(deadline, chosen_at)
    if not set_at then return false end
    local is_own_choice = step.kind == 'replace' and not step.keepsTtl and at > chosen_at
    return is_own_choice or (set_at >= chosen_at and (step.endsSince or at) < (deadline or math.huge))
  end
  if stamp.lapsed and at < stamp.lapsed and not outranks(stamp.lapsed, stamp.lapsedSetAt) then
    return math.min(own or math.huge, stamp.lapsed)
  end
  if stamp.ttlAt and not (set_at and stamp.ttlBy == writer) and not outranks(stamp.deadline, stamp.ttlAt)
    and (own or math.huge) > stamp.ttlSince and at < (stamp.deadline or math.huge)
    and (stamp.ttlHeld or newer(stamp.ttlAt, stamp.ttlBy, at)) then
    return stamp.deadline
  end
  return own, set_at ~= nil
end

-- A deadline that was only learned may have been renewed without a stamp, so the write counts if that life goes on.
local function outlives(step, stamp, deadline, chosen)
  return (step.removes or not chosen) and exists(step.key, stamp) and (stamp.born or 0) < deadline
end

local function first_change(stamp, after)
  local change = changes_after(stamp, after)[1]
  return change and change[1]
end

-- Deletes the key as of a time, and keeps what was written after it. Returns false if the two cannot be told apart.
local function delete_as_of(key, stamp, time)
  local first = first_change(stamp, time)
  local renewal = first and newer(stamp.ttlAt, stamp.ttlBy, first - 1) and stamp.deadline
  if has_passed(renewal) then time, renewal = math.max(time, renewal), nil end
  if newer(stamp.born, stamp.bornBy, time) then return true end
  local changes = redoable(stamp, time)
  if not changes then return false end
  changes = still_standing(key, changes)
  if run({'DEL', key}) == 1 then redo(changes) end
  stamp.exists = false
  if renewal then attempt('PEXPIRE', key, ttl_text(renewal)) elseif stamp.ttlHeld then stamp.ttlHeld = false end
  forget_changes(stamp, time)
  note_birth(stamp, time)
  return true
end

-- A write shows that the key did exist for a later deadline, which arrived first and found nothing.
local function enforce_deadline(key, stamp, at, deadline)
  if stamp.ttlHeld or not deadline or deadline ~= stamp.deadline or not newer(stamp.ttlAt, stamp.ttlBy, at) then return end
  stamp.ttlHeld, stamp.dirty = true, true
  if not has_passed(deadline) then attempt('PEXPIRE', key, ttl_text(deadline))
  elseif delete_as_of(key, stamp, deadline) then note_lapse(stamp, deadline, stamp.ttlAt) end
end

-- The write has expired before its replay, but a deadline that comes after it must know that the key existed.
local function note_ghost(key, stamp, at, deadline)
  if at < (stamp.lapsed or 0) then return end
  stamp.ghost, stamp.dirty = math.min(stamp.ghost or at, at), true
  enforce_deadline(key, stamp, at, deadline)
end

-- Whether the stamp accounts for the string that the key holds, given as its SHA-1, or '-' for none.
local function explains(stamp, digest)
  if stamp.digest == string.sub(digest, 1, 12) then return true end
  if digest == '-' then return stamp.lapsed or (stamp.deadline and stamp.deadline <= present()) end
  if not (stamp.log or stamp.pages or stamp.droppedAt) then return false end
  return first_change(stamp, 0) or newer(stamp.droppedAt, stamp.droppedBy, 0)
    or newer(stamp.replacedAt, stamp.replacedBy, 0)
end

-- A write that needs its key has not found it. That is no loss if another client is known to have removed it.
local function missing(stamp)
  return (stamp.digest == '-' or stamp.lapsed) and 'superseded' or 'gone'
end

local APPLY = {}

function APPLY.replace(step, stamp, at)
  local key, command = step.key, step.run
  local source = step.moves and stamp_of(command[2])
  local deadline, chosen = deadline_of(step, stamp, at)
  -- A moved value brings its own deadline, so only one that was chosen after the move counts.
  if source then deadline = newer(stamp.ttlAt, stamp.ttlBy, at) and stamp.deadline or nil end
  local lapsed = has_passed(deadline) and not source and (step.ends or not step.removes)
  -- A claim that has run out must leave the key's present holder alone.
  if step.claims and lapsed then return end
  if step.claims and exists(key, stamp) then return 'taken' end
  if is_superseded(step, stamp, at) or (source and is_superseded(step, source, at)) then
    if not (step.keepsTtl or source) and has_kept_deadline(stamp, at, step.ends) then
      stamp.keptSince, stamp.ghost, stamp.dirty = at - 1, step.ends and at, true
      local expiry = step.ends and {'pexpire', key, ttl_text(step.ends)} or {'persist', key}
      APPLY.deadline({key = key, run = expiry, ends = step.ends, endsSetAt = step.endsSetAt}, stamp, at)
    end
    return 'superseded'
  end
  if step.needs and not exists(key, stamp) then return not lapsed and missing(stamp) or nil end
  if step.keepsTtl and lapsed then
    if not outlives(step, stamp, deadline, chosen) then return note_ghost(key, stamp, at, deadline) end
    lapsed, deadline = false, nil
  end

  if lapsed or command[1] == 'del' then
    local updated = newer(stamp.updatedAt, stamp.updatedBy, at) and not first_change(stamp, stamp.updatedAt)
      and attempt('GET', key)
    if not delete_as_of(key, stamp, lapsed and deadline or at) then return 'superseded' end
    -- A newer SET XX would have found nothing, unless a write that is yet to arrive creates the key again before it.
    if type(updated) == 'string' then
      log_change(stamp, {stamp.updatedAt, stamp.updatedBy, {'set', key, updated, 'XX', 'KEEPTTL'}, false, now})
    end
    note_replacement(stamp, step, at, '-')
    if lapsed then note_lapse(stamp, deadline, chosen and step.endsSetAt or at) end
    return
  end

  local changes = redoable(stamp, at)
  if not changes then return 'superseded' end
  local creates = step.keepsTtl and not exists(key, stamp)
  local expires_after = deadline and (source or creates)
  if deadline and not (source or step.keepsTtl) then
    command[#command + 1] = 'PX'
    command[#command + 1] = ttl_text(deadline)
  end
  if run(command) == 0 then return 'gone' end
  redo(changes)
  if expires_after then attempt('PEXPIRE', key, ttl_text(deadline)) end
  enforce_deadline(key, stamp, at, deadline)
  if source then source.exists = false end
  stamp.exists = false
  if creates or step.assumes or (stamp.born and not (step.needs or step.keepsTtl)) then note_birth(stamp, at) end
  note_replacement(stamp, step, at, source and '?' or redis.sha1hex(command[3]))
end

-- The step's command without the members that a newer write has settled, and the stamps of those that remain.
local function drop_superseded(step, stamp, at)
  local members, command = step.members, {unpack(step.run, 1, step.members.first - 1)}
  local remaining = {}
  each_member(stamp, step, function(id, times, position)
    if newer(times[1], times[2], at) then return end
    if members.effect == 'sets' and newer(times[3], times[4], at) and not redoable(stamp, at) then return end
    if members.effect == 'expires' and newer(times[5], times[6], at) then return end
    for offset = 0, members.size - 1 do command[#command + 1] = step.run[position + offset] end
    remaining[id] = times
  end)
  return command, remaining
end

function APPLY.change(step, stamp, at)
  local key, command, remaining = step.key, step.run, nil
  if is_superseded(step, stamp, at) then return 'superseded' end
  if step.members then command, remaining = drop_superseded(step, stamp, at) end
  local deadline, chosen = deadline_of(step, stamp, at)
  if has_passed(deadline) and not outlives(step, stamp, deadline, chosen) then
    if step.empties then
      cancel_lapse(stamp, at)
      if not newer(stamp.ttlAt, stamp.ttlBy, at) then stamp.ttlHeld, stamp.dirty = false, true end
    end
    if not step.removes then note_ghost(key, stamp, at, deadline) end
    -- Another client may have kept the key alive, and will then restore it as it was before this change.
    if (step.removes or not chosen) and (not remaining or next(remaining)) then
      for id, times in pairs(remaining or {}) do note_member(stamp, id, times, step.members.effect, at) end
      note_change(stamp, step, command, at, 'unapplied')
    end
    return
  end
  if remaining and not next(remaining) then return 'superseded' end

  local existed = exists(key, stamp)
  local reply, command = run_under(key, command, stamp, at)
  if not command then return 'superseded' end
  stamp.exists = false
  if step.claims and reply == 0 then return 'taken' end
  if step.needs and (not reply or (type(reply) == 'number' and reply <= 0)) then return 'gone' end
  if not step.removes then
    if not existed or newer(stamp.born, stamp.bornBy, at) then note_birth(stamp, at) end
    if not existed and deadline then attempt('PEXPIRE', key, ttl_text(deadline)) end
  elseif stamp.ttlHeld and existed and not exists(key, stamp) then
    -- Redis keeps no empty collection, so the deadline has gone with the last member.
    stamp.ttlHeld = false
  end
  if step.ifCreated and tonumber(reply) == tonumber(command[4]) then attempt(unpack(step.ifCreated)) end
  if remaining then
    for id, times in pairs(remaining) do
      local built_on = newer(times[3], times[4], at) or newer(times[5], times[6], at)
      if built_on and step.members.effect == 'sets' then redo(changes_after(stamp, at), id) end
      note_member(stamp, id, times, step.members.effect, at)
    end
  end
  note_change(stamp, step, command, at, is_unspent(command, reply) and 'unspent' or nil)
  if not step.removes then enforce_deadline(key, stamp, at, deadline) end
end

-- A client that has had no outage leaves no stamp, so a deadline that has passed looks for other signs of its writes.
local function shows_newer_write(step, stamp, at, left)
  local value = step.was and stamp.digest ~= '?' and attempt('GET', step.key)
  local digest = type(value) == 'string' and redis.sha1hex(value)
  if digest and digest ~= step.was and not explains(stamp, digest) then return true end
  local held = left >= 0 and present() + left * 1000
  if stamp.ttlAt or stamp.replacedAt then
    if not held and not stamp.deadline then return false end
    if held and stamp.deadline and math.abs(held - stamp.deadline) < ${SAME_DEADLINE} then return false end
  end
  if step.from and not is_void(step, stamp) then return not held or held > step.from + ${RENEWAL_SLACK} end
  -- A TTL no longer than ours may be the same code's renewal, and sparing the key then costs no more than that.
  return held and (step.hadNoTtl or held - present() <= step.ends - (step.endsSetAt or at))
end

local function meets_conditions(step, left)
  for _, condition in ipairs(step.conditions or {}) do
    if condition == 'GT' or (condition == 'NX' and left >= 0) or (condition == 'XX' and left < 0) then return false end
  end
  return true
end

local function expire(step, stamp, at, left, held, known)
  local key = step.key
  if has_passed(step.ends) then
    if left ~= -2 and held then
      if not meets_conditions(step, left) then return end
      if shows_newer_write(step, stamp, at, left) or not delete_as_of(key, stamp, step.ends) then return 'superseded' end
    end
    if held then note_lapse(stamp, step.ends, step.endsSetAt or at) end
  elseif left ~= -2 and held then
    if run(step.run) == 0 and step.conditions then return end
  elseif left == -2 and step.needs then
    return missing(stamp)
  end
  if not step.conditions or (held and left ~= -2) then note_deadline(stamp, step, at, held or known or false) end
end

function APPLY.deadline(step, stamp, at)
  local key, set_at = step.key, step.endsSetAt or at
  if is_superseded(step, stamp, at) and not has_kept_deadline(stamp, at, step.ends) then return 'superseded' end
  local left = ttl_of(key)
  -- Whether the key existed when the step was made.
  local held = (left ~= -2 and not newer(stamp.born, stamp.bornBy, at)) or (stamp.ghost or math.huge) <= at
  local known = step.from and not stamp.ttlAt and not is_void(step, stamp)
  local outcome = newer(stamp.ttlAt, stamp.ttlBy, set_at) and 'superseded' or expire(step, stamp, at, left, held, known)
  stamp.voidAt, stamp.dirty = not (held or known or step.needs) and set_at or nil, true
  return outcome or nil
end

-- The changes that a base lacks, or nothing if it cannot be put under what the key holds now.
local function changes_to_restore(step, stamp, is_recreated)
  if not redoable(stamp, step.seenAt, true) then return end
  local lacking, of_this_life = {}, {}
  for _, change in ipairs(changes_after(stamp, 0, true)) do
    if change[5] > step.seenAt then lacking[#lacking + 1] = change end
    if is_recreated and change[1] >= stamp.born and change[6] ~= 'unapplied' then of_this_life[#of_this_life + 1] = change end
  end
  return (not is_recreated or is_made_of(step.key, of_this_life)) and lacking or nil
end

function APPLY.restore(step, stamp, at)
  local key = step.key
  if newer(stamp.replacedAt, stamp.replacedBy, step.seenAt) or newer(stamp.updatedAt, stamp.updatedBy, step.seenAt) then
    return
  end
  local deadline = deadline_of(step, stamp, at)
  local left = ttl_of(key)
  if has_passed(deadline) then return end
  local is_recreated = left ~= -2 and newer(stamp.born, stamp.bornBy, step.seenAt)
  if left == -2 or is_recreated then
    -- Unless a deadline accounts for its absence, someone has deleted it.
    local ended = not is_recreated and stamp.deadline and stamp.deadline > at and stamp.deadline or step.from
    local changes = ended and ended <= present() and step.rebuild[1] and changes_to_restore(step, stamp, is_recreated)
    if not changes then return end
    attempt('DEL', key)
    for _, command in ipairs(step.rebuild) do
      if failed(attempt(unpack(command))) then
        attempt('DEL', key)
        if not is_recreated then return end
        break
      end
    end
    redo(changes)
    for _, change in ipairs(changes) do change[6] = change[6] ~= 'unapplied' and change[6] or nil end
    stamp.born, stamp.lapsed, stamp.exists, stamp.dirty = false, nil, false, true
  elseif left == -1 or not step.endsSetAt or newer(stamp.born, stamp.bornBy, at) or now + left * 1000 >= (deadline or math.huge) then
    return
  end
  -- The renewal itself may be many batches away.
  if deadline then attempt('PEXPIRE', key, ttl_text(deadline)) else attempt('PERSIST', key) end
end

-- Returns what the key holds and its SHA-1, if someone has changed it in a way that no stamp explains.
local function find_conflict(step, at)
  local value = attempt('GET', step.key)
  local digest = value and (failed(value) and 'other' or redis.sha1hex(value)) or '-'
  if failed(value) then
    if not string.find(value.err, 'WRONGTYPE') then return end
    value = false
  end
  if digest == step.was or (step.run[1] == 'set' and value == step.run[3]) then return end
  if digest == '-' then
    local writes = step.run[1] == 'set' and not step.needs and not has_passed(step.ends)
    if not writes or not step.wasUntil or step.wasUntil <= present() then return end
  end
  local stamp = stamp_of(step.key)
  if is_superseded(step, stamp, at) then return end
  if (step.inDoubt and stamp.replacedBy ~= writer) or not explains(stamp, digest) then return digest, value end
end
`;
