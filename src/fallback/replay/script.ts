import { scriptOf } from '../../commands/script.js';
import { FIRST_WRITE } from './lua/first-write.js';
import { OLD_OR_NEW } from './lua/old-or-new.js';
import { PRELUDE } from './lua/prelude.js';
import { REDO } from './lua/redo.js';
import { STAMPS } from './lua/stamps.js';
import { CELL_WIDTH, CELLS } from './receipts.js';

/** A mark outlives any crash after which its journal may be replayed again, and yet does not stay for ever. */
const MARK_TTL = 30 * 24 * 3600 * 1000;
/** A batch ends early once it has gone through this many logged changes, so that it never holds Redis for long. */
const MOST_WORK = 50_000;

/**
 * Applies a batch of one journal's records to one slot, each whole or not at all, and moves the slot's mark. What it
 * takes and returns is named in `encoding.ts`.
 *
 * The mark is the last record's `seq`, followed by the notes that the client may not have received, as JSON lists of
 * `[seq, index, kind, text]`. Journals outlive versions of this library, so that layout can never change.
 */
export const REPLAY = scriptOf(`
${PRELUDE}
${STAMPS}
${REDO}
${OLD_OR_NEW}
local mark, notes, values, superseded = 0, {}, {}, 0
local refusal, question

local function note(record, index, kind, text, value)
  notes[#notes + 1] = {record.seq, index or 0, kind, text or ''}
  values[#notes] = value or false
end

local function result()
  local named = {mark = mark, notes = notes[1] and notes, superseded = superseded, refusal = refusal,
    question = question, stampFailure = stamp_failure}
  return {cjson.encode(named), values}
end

-- Every command that the script itself relies on is tried before anything is written.
local stored, receipts = attempt('GET', header.mark), header.receipts and attempt('GET', header.receipts)
refusal = failed(stored) or failed(receipts) or failed(attempt('PTTL', scratch)) or nil
if refusal then return result() end
if stored then
  local seq, kept = string.match(stored, '^(%d+) ?(.*)$')
  mark = tonumber(seq)
  for _, old in ipairs(kept ~= '' and cjson.decode(kept) or {}) do
    if old[1] >= records[1].seq then note({seq = old[1]}, old[2], old[3], old[4]) end
  end
end

local function write_mark(seq, kept)
  local text = string.format('%.0f', seq)
  return failed(attempt('SET', header.mark, kept and text .. ' ' .. cjson.encode(kept) or text, 'PX', '${MARK_TTL}'))
end

-- How many records to apply although Redis is out of memory: up to the last that frees some.
local function count_worth_forcing()
  local count = 0
  for position, record in ipairs(records) do
    local only_removes, frees = true, false
    for _, step in ipairs(record.seq > mark and record.steps or {}) do
      local removes = step.removes or (step.kind ~= 'change' and has_passed(step.ends))
      only_removes = only_removes and removes
      frees = frees or (removes and ttl_of(step.key) ~= -2)
    end
    if frees or (only_removes and count == position - 1) then count = position end
  end
  return count
end

-- Redis checks its memory only at a script's first write, so once the mark is written no step is refused for that.
local count = #records
local hoped = math.max(mark, records[count].seq)
refusal = failed(attempt('SET', scratch, '', 'XX')) or nil
if refusal and string.find(refusal, 'OOM') then
  count = count_worth_forcing()
  if count == #records then refusal = nil end
elseif refusal then
  count = 0
end
if count == 0 then return result() end
local denial = failed(attempt('DEL', scratch)) or failed(attempt('PEXPIRE', scratch, '1')) or write_mark(hoped)
if denial then
  refusal = denial
  return result()
end

local function has_receipt(number)
  local offset = number % ${CELLS} * ${CELL_WIDTH}
  return string.sub(receipts or '', offset + 1, offset + ${CELL_WIDTH}) == string.format('%0${CELL_WIDTH}.0f', number)
end

local command_denials = {}
-- Why the user may not run the step's command at all. It is tried on a key of ours, which works on any version.
local function command_denial(step)
  local name = step.run[1]
  if command_denials[name] == nil then
    local trial = {name, scratch}
    for position = 3, math.min(#step.run, 7) do trial[position] = string.sub(step.run[position], 1, 16) end
    if step.moves then trial[3] = scratch elseif name == 'msetnx' then trial = {name, scratch, ''} end
    local failure = failed(try(trial)) or ''
    attempt('DEL', scratch)
    command_denials[name] = (string.find(failure, 'run th') or string.find(failure, 'nknown .*command')) and failure or false
  end
  return command_denials[name]
end

-- Other commands replay as these, so the caller's own would not have been refused.
local STAND_INS = {incrby = true, persist = true}

-- Redis refuses a whole transaction for want of a right, so all of a record's steps are tried before any runs.
local function find_denial(record)
  for _, step in ipairs(record.steps) do
    -- Redis 6 has no way to ask, but there a key that may be read may be written.
    local asked, allowed = pcall(redis.acl_check_cmd, unpack(step.run))
    if not (asked and allowed) then
      local text = command_denial(step)
      if text then return text, STAND_INS[step.run[1]] and step.run[1] end
      text = asked and 'NOPERM The user may not write one of the keys' or failed(attempt('PTTL', step.key))
      if text then return text end
    end
  end
end

local function holds(assumption)
  local reply, expected = attempt(unpack(assumption.read)), assumption.reply
  if expected == cjson.null then return reply == false end
  return reply == expected or (tonumber(expected) ~= nil and tonumber(reply) == tonumber(expected))
end

local function is_mistaken(step)
  if not step.assumes or ttl_of(step.key) == -2 then return false end
  for _, assumption in ipairs(step.assumes) do
    if not holds(assumption) then return true end
  end
end

-- Marks the steps that rest on a wrong guess. Returns the record's conflicts, and whether Redis's value wins any.
local function examine(record)
  local conflicts, lost = nil, false
  for _, step in ipairs(record.steps) do
    if step.assumes and step.run[1] ~= 'zadd' then step.mistaken = is_mistaken(step) end
    if step.was and step.kind == 'replace' then
      local digest, value = find_conflict(step, record.at)
      if digest then
        local id = string.format('%.0f:%d:%s', record.seq, step.index or 0, digest)
        local winner = header.policy == 'ask' and header.decided[id] or header.policy
        if winner == 'ask' then
          question = {id = id, seq = record.seq, index = step.index or 0}
          values[#notes + 1] = value
          return
        end
        conflicts = conflicts or {}
        conflicts[#conflicts + 1] = {index = step.index, value = value}
        lost = lost or winner == 'remote'
      end
    end
  end
  return conflicts, lost
end

-- Returns false if the record has to wait, in which case none of it has been applied.
local function apply(record)
  local pointless = false
  for _, step in ipairs(record.steps) do
    -- A ZADD assumes only the scores that it overwrites, as the record's earlier steps have left them.
    if step.assumes and step.run[1] == 'zadd' then step.mistaken = is_mistaken(step) end
    local ran, outcome = true, step.kind == 'deadline' and 'superseded' or 'mistaken'
    if step.plain and not stamps[step.key] and write_unstamped(step.key, step.run[3], record.at, step.ends) then outcome = nil
    elseif not step.mistaken then ran, outcome = pcall(APPLY[step.kind], step, stamp_of(step.key), record.at) end
    if not ran then
      if not record.steps[2] and STAND_INS[step.run[1]] and command_denial(step) then
        refusal = 'NOPERM for ' .. step.run[1]
        return false
      end
      note(record, step.index, 'refused', failed(outcome) or tostring(outcome))
    elseif outcome == 'superseded' then
      pointless = true
    elseif outcome then
      note(record, step.index, outcome)
    end
  end
  if pointless then superseded = superseded + 1 end
  return true
end

local function replay(record)
  if record.sent and has_receipt(record.sent) then return true end
  local rejection, stand_in = record.rejected, nil
  if record.steps[2] then rejection, stand_in = find_denial(record) end
  if stand_in then
    refusal = 'NOPERM for ' .. stand_in
    return false
  elseif rejection then
    note(record, 0, 'rejected', rejection)
    return true
  end
  local conflicts, lost = examine(record)
  if question or not (lost or apply(record)) then return false end
  for _, conflict in ipairs(conflicts or {}) do note(record, conflict.index, lost and 'lost' or 'won', '', conflict.value) end
  return true
end

for position = 1, count do
  local record = records[position]
  if record.seq > mark then
    -- A step's own failure is caught in apply, so one that comes here has left the record untouched.
    local ran, done = pcall(replay, record)
    if not ran then refusal = failed(done) or tostring(done) end
    if not (ran and done) then break end
    mark = record.seq
    if work > ${MOST_WORK} then break end
  end
end
save_stamps()
if mark ~= hoped or notes[1] then write_mark(mark, notes[1] and notes) end
return result()
`);

/**
 * Applies a batch of plain SETs at half the cost of `REPLAY`, and returns how many. It stops at the first that needs any
 * judgement, and leaves the mark there for `REPLAY` to go on from.
 */
export const REPLAY_SETS = scriptOf(`
local attempt = redis.pcall
local header = cjson.decode(ARGV[1])
local writer, now, seqs = header.writer, header.now, header.seqs
${FIRST_WRITE}
local stored = attempt('GET', header.mark) or '0'
local is_untouched = (tonumber(stored) or math.huge) < seqs[1]
-- Writing the mark as it is proves that it can be written.
if not is_untouched or attempt('SET', header.mark, stored, 'PX', '${MARK_TTL}').err then return 0 end

local count = 0
for position = 1, #seqs do
  local key, was = KEYS[position], header.was[position]
  if was then
    local value = attempt('GET', key)
    if type(value) == 'table' or (value and redis.sha1hex(value) ~= was) then break end
    if not value and header.wasUntil[position] then break end
  end
  local ends = header.ends[position]
  if not write_unstamped(key, ARGV[1 + position], now + header.at[position], ends and now + ends) then break end
  count = position
end
if count > 0 then redis.call('SET', header.mark, string.format('%.0f', seqs[count]), 'PX', '${MARK_TTL}') end
return count
`);

/** Leaves the stamps of writes that go straight to Redis. It takes records as `REPLAY` does, and runs none. */
export const STAMP = scriptOf(`
-- Whatever refuses the write, such as a lack of memory, must refuse its stamp too.
redis.call('SET', KEYS[#KEYS], '', 'XX')
${PRELUDE}
${STAMPS}
local function has_created(record, step, stamp)
  if record.ahead then return not step.removes and not exists(step.key, stamp) end
  return record.creates == true or (record.creates and attempt(record.creates, step.key) == 1)
end

for _, record in ipairs(records) do
  local at = record.at
  for _, step in ipairs(record.steps) do
    local stamp = stamp_of(step.key)
    if step.kind == 'replace' then
      note_replacement(stamp, step, at, step.digest)
      if stamp.born and not step.needs then note_birth(stamp, at) end
    elseif step.kind == 'deadline' then
      note_deadline(stamp, step, at, exists(step.key, stamp))
    else
      if has_created(record, step, stamp) then note_birth(stamp, at) end
      if step.members then
        each_member(stamp, step, function(id, times) note_member(stamp, id, times, step.members.effect, at) end)
      end
      note_change(stamp, step, step.run, at, is_unspent(step.run, record.reply) and 'unspent' or nil)
    end
  end
end
save_stamps()
return stamp_failure or false
`);
