import { CHANGE_LOG } from './change-log.js';
import { FIRST_WRITE, STAMP_TTL } from './first-write.js';

/** Members beyond these get a key each, so that a write to a large collection does not rewrite all their stamps. */
const INLINE_MEMBERS = 64;

/**
 * Reads, updates and saves stamps. A key's stamp is a string, since replay has rights for no other type. It holds:
 *
 * - `replacedAt`: the last write that replaced or deleted the value, and `digest`, the string that it left.
 * - `keptSince`: if that write was SET KEEPTTL, when the last one that also settled the deadline was made.
 * - `updatedAt`: the last SET XX, which replaces a value but does not outrank a delete.
 * - `ttlAt`: the last write that chose `deadline`; `ttlSince`, the first in its run; `ttlHeld`, that the key existed.
 * - `voidAt`: when the last deadline was chosen that arrived to find that its key had not existed.
 * - `lapsed`: the last deadline that ended a life of the key, chosen at `lapsedSetAt`.
 * - `born`: when the present life began, if that is known; `ghost`, when one began that expired before its replay.
 * - `log`, `pages` and `droppedAt`: its latest changes; see `change-log.ts`.
 * - `members`: by field or member, the time and writer of each effect on it.
 *
 * Times come with the journal that made the write. A journal's own writes arrive in order, so they never supersede one
 * another, however its clock is corrected between two batches.
 */
export const STAMPS = `
${FIRST_WRITE}
local EFFECTS = {sets = 1, changes = 3, expires = 5}
local stamps, stamp_failure = {}, nil

-- A server that refuses stamps still gets the writes.
local function load(name)
  local stored = attempt('GET', name)
  if type(stored) == 'string' and string.byte(stored) == LAYOUT then return stored end
  stamp_failure = failed(stored) or stamp_failure
end

local function store(name, packed)
  stamp_failure = failed(attempt('SET', name, packed, 'PX', '${STAMP_TTL}')) or stamp_failure
end

local function stamp_of(key)
  local s = stamps[key]
  if s then return s end
  local name = header.stamps .. short_hash(key)
  local stored, _ = load(name)
  s = {name = name, dirty = false, exists = false, replacedAt = false, replacedBy = false, digest = false,
    born = false, bornBy = false, log = false}
  if stored then
    _, s.replacedAt, s.replacedBy, s.digest, s.born, s.bornBy, s.log, s.ttlAt, s.ttlBy, s.ttlSince, s.ttlHeld,
      s.deadline, s.updatedAt, s.updatedBy, s.lapsed, s.lapsedSetAt, s.ghost, s.droppedAt, s.droppedBy, s.members,
      s.memberCount, s.keptSince, s.voidAt, s.pages = cmsgpack.unpack(stored)
  end
  stamps[key] = s
  return s
end

-- Whether another journal made a write after this time.
local function newer(at, by, than)
  return at and by ~= writer and at > than
end

-- The key's PTTL. One that may not be read is taken to exist, and its write then meets the refusal itself.
local function ttl_of(key)
  local left = attempt('PTTL', key)
  return failed(left) and -1 or left
end

local function exists(key, stamp)
  stamp.exists = stamp.exists or ttl_of(key) ~= -2
  return stamp.exists
end

local function member_id(member)
  return #member < 24 and member or short_hash(member)
end

local function member_stamp(stamp, id)
  local times = stamp.members and stamp.members[id]
  if times or (stamp.memberCount or 0) <= ${INLINE_MEMBERS} then return times or {} end
  local stored = load(stamp.name .. ':' .. short_hash(id))
  return stored and select(2, cmsgpack.unpack(stored)) or {}
end

local function note_member(stamp, id, times, effect, at)
  local position = EFFECTS[effect]
  if newer(times[position], times[position + 1], at) then return end
  times[position], times[position + 1] = at, writer
  stamp.members = stamp.members or {}
  if stamp.members[id] then return end
  stamp.memberCount = (stamp.memberCount or 0) + 1
  if stamp.memberCount <= ${INLINE_MEMBERS} then stamp.members[id] = times
  else store(stamp.name .. ':' .. short_hash(id), cmsgpack.pack(LAYOUT, times)) end
end

local function only_member(step)
  local members, command = step.members, step.run
  if not members or members.effect == 'sets' or #command ~= members.first + members.size - 1 then return nil end
  return member_id(command[members.first + members.offset])
end
${CHANGE_LOG}
local function save_stamps()
  for _, s in pairs(stamps) do
    if s.dirty then
      if s.log then page_out(s) end
      store(s.name, cmsgpack.pack(LAYOUT, s.replacedAt, s.replacedBy, s.digest, s.born, s.bornBy, s.log, s.ttlAt,
        s.ttlBy, s.ttlSince, s.ttlHeld, s.deadline, s.updatedAt, s.updatedBy, s.lapsed, s.lapsedSetAt, s.ghost,
        s.droppedAt, s.droppedBy, s.members, s.memberCount, s.keptSince, s.voidAt, s.pages))
    end
  end
end

local function note_birth(stamp, at)
  stamp.born, stamp.bornBy, stamp.dirty = at, writer, true
end

local function note_lapse(stamp, deadline, set_at)
  if deadline >= (stamp.lapsed or 0) then stamp.lapsed, stamp.lapsedSetAt = deadline, set_at end
  stamp.ghost, stamp.dirty = nil, true
end

-- A write took the deadline away before it came.
local function cancel_lapse(stamp, at)
  if stamp.lapsed and at < stamp.lapsed and at >= stamp.lapsedSetAt then stamp.lapsed, stamp.dirty = nil, true end
end

local function note_deadline(stamp, step, at, held)
  local set_at = step.endsSetAt or at
  if newer(stamp.ttlAt, stamp.ttlBy, set_at) then return end
  if stamp.ttlHeld and stamp.deadline and stamp.deadline <= at then note_lapse(stamp, stamp.deadline, stamp.ttlAt) end
  if stamp.ttlAt ~= set_at or stamp.ttlBy ~= writer then stamp.ttlSince = at end
  stamp.ttlAt, stamp.ttlBy, stamp.deadline, stamp.ttlHeld, stamp.dirty = set_at, writer, step.ends, held, true
end

-- 'digest' is '-' if the step left no value.
local function note_replacement(stamp, step, at, digest)
  stamp.digest, stamp.dirty = string.sub(digest, 1, 12), true
  if step.needs then
    stamp.updatedAt, stamp.updatedBy = at, writer
  elseif not step.assumes and not newer(stamp.replacedAt, stamp.replacedBy, at) then
    if step.keepsTtl or stamp.keptSince then stamp.keptSince = step.keepsTtl and (stamp.keptSince or stamp.replacedAt or 0) end
    stamp.replacedAt, stamp.replacedBy = at, writer
    if stamp.updatedAt or stamp.ghost then stamp.updatedAt, stamp.updatedBy, stamp.ghost = nil, nil, nil end
  end
  forget_changes(stamp, at)
  if not step.keepsTtl then cancel_lapse(stamp, at) end
  if not step.keepsTtl and (step.ends or stamp.ttlAt or step.needs or (step.endsSetAt or at) > at) then
    note_deadline(stamp, step, at, digest ~= '-' or step.ends ~= nil)
  end
end

-- Calls 'visit' with the id, stamp and first argument's position of each field or member that the step names.
local function each_member(stamp, step, visit)
  local members, command = step.members, step.run
  for position = members.first, #command, members.size do
    local id = member_id(command[position + members.offset])
    visit(id, member_stamp(stamp, id), position)
  end
end
`;
