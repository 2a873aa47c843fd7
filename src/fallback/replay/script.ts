import { scriptOf } from '../../commands/script.js';
import { CELL_WIDTH, CELLS } from './receipts.js';

/**
 * Applies a batch of one journal's records to one slot, together with the slot's high-water mark.
 *
 * KEYS: the mark, the receipts of deduplicated writes (or the mark again), then every key that the batch writes.
 * ARGV: the batch as JSON; the mark's TTL; the conflict policy (`local`, `remote` or `ask`); and for `ask`, the
 * winners decided so far, as JSON by `seq:index:hash`.
 *
 * A record is `[seq, sent, step...]` and a step is `[guard, check, command, key, argument...]`.
 * - guard: 0; a TTL to give the key if the step creates it; or -1 to skip the step unless the key exists.
 * - check: 0; the SHA-1 that the string is expected to have, or `-` for none; `claim` if a refusal means that
 *   another process won the key; or `needs` if a missing key makes the step void.
 *
 * It returns `[mark, stop, notes, values]`. `stop` says why the batch ended early. A note, `[seq, index, kind, text]`,
 * tells of a step that did not simply apply, and `values` holds what Redis had in each conflict. Notes are stored
 * in the mark until a later batch shows that the client has acted on them, so a lost reply loses none.
 */
export const REPLAY = scriptOf(`
local call, pcall_redis = redis.call, redis.pcall
local batch, policy = cjson.decode(ARGV[1]), ARGV[3]
local decided = policy == 'ask' and cjson.decode(ARGV[4])
local stored = call('GET', KEYS[1])
local mark, notes, values, question = 0, {}, {}, nil
if stored then
  local seq, kept = string.match(stored, '^(%d+) ?(.*)$')
  mark = tonumber(seq)
  if kept ~= '' then
    for _, note in ipairs(cjson.decode(kept)) do
      if note[1] >= batch[1][1] then notes[#notes + 1] = note; values[#notes] = false end
    end
  end
end
local receipts = KEYS[2] ~= KEYS[1] and call('GET', KEYS[2]) or ''
local function has_receipt(number)
  local offset = number % ${CELLS} * ${CELL_WIDTH}
  return string.sub(receipts, offset + 1, offset + ${CELL_WIDTH}) == string.format('%0${CELL_WIDTH}.0f', number)
end

-- Proves that the mark can be written before anything else is. Redis also checks memory at a script's first write.
local last = math.max(mark, batch[#batch][1])
local hoped = string.format('%.0f', last)
call('SET', KEYS[1], hoped, 'PX', ARGV[2])

local function note(seq, index, kind, text, value)
  notes[#notes + 1] = {seq, index - 3, kind, text}
  values[#notes] = value or false
end

local function is_permanent(message)
  for _, sign in ipairs({'WRONGTYPE', 'not an integer', 'float', 'overflow', 'NaN', 'maximum allowed size',
                         'invalid expire', 'syntax error'}) do
    if string.find(message, sign, 1, true) then return true end
  end
  return false
end

-- Returns the record's conflicts, and whether Redis's value wins any. Sets question if the client has to decide.
local function find_conflicts(record)
  local found, lost = nil, false
  for index = 3, #record do
    local step = record[index]
    local check = step[2]
    if check ~= 0 and check ~= 'claim' and check ~= 'needs' then
      local value = pcall_redis('GET', step[4])
      if type(value) == 'table' and not is_permanent(value.err) then error(value) end
      if value and not (step[3] == 'set' and value == step[5]) then
        if type(value) == 'table' then value = false end
        local hash = value and redis.sha1hex(value) or 'other'
        if hash ~= check then
          local winner = policy
          if decided then winner = decided[string.format('%.0f:%d:%s', record[1], index - 3, hash)] end
          if not winner then question = {record[1], index - 3, hash, value}; return nil end
          found = found or {}
          found[#found + 1] = {index, value}
          lost = lost or winner == 'remote'
        end
      end
    end
  end
  return found, lost
end

-- Returns a passing refusal if the record must wait, which it can only do while none of it has been applied.
local function apply(record)
  local seq, begun = record[1], false
  if #record > 3 and redis.acl_check_cmd then
    for index = 3, #record do
      if not redis.acl_check_cmd(unpack(record[index], 3)) then return 'NOPERM for ' .. record[index][3] end
    end
  end
  for index = 3, #record do
    local step = record[index]
    local guard, check, key = step[1], step[2], step[4]
    local existed = (guard ~= 0 or check == 'needs') and call('EXISTS', key) == 1
    if check == 'needs' and not existed then
      note(seq, index, 'gone', '')
    elseif guard >= 0 or existed then
      local reply = pcall_redis(unpack(step, 3))
      if type(reply) == 'table' and reply.err then
        if not begun and not is_permanent(reply.err) then return reply.err end
        note(seq, index, 'refused', reply.err)
      else
        begun = true
        if check == 'claim' and (not reply or reply == 0) then note(seq, index, 'taken', '')
        elseif not reply and step[3] == 'set' then note(seq, index, 'gone', '') end
        if guard > 0 and not existed then pcall_redis('PEXPIRE', key, string.format('%.0f', guard)) end
      end
    end
  end
end

local function replay()
  for position = 1, #batch do
    local record = batch[position]
    if record[1] > mark then
      if record[2] == 0 or not has_receipt(record[2]) then
        local conflicts, lost = find_conflicts(record)
        if question then return end
        if not lost then
          local refusal = apply(record)
          if refusal then return refusal end
        end
        if conflicts then
          for _, conflict in ipairs(conflicts) do
            note(record[1], conflict[1], lost and 'lost' or 'won', '', conflict[2])
          end
        end
      end
      mark = record[1]
    end
  end
end

local _, stop = pcall(replay)
if type(stop) == 'table' then stop = stop.err end
if mark ~= last or #notes > 0 then
  local text = string.format('%.0f', mark)
  call('SET', KEYS[1], #notes > 0 and text .. ' ' .. cjson.encode(notes) or text, 'PX', ARGV[2])
end
return {mark, question or stop or false, notes, values}
`);
