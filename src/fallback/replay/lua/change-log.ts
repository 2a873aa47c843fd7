/** A longer log leaves the stamp for a page, so that a write to a busy key does not rewrite all of it. */
const INLINE_BYTES = 2048;
/** The most that is kept of one key's changes. The oldest pages make room. */
export const LOG_BYTES = 1024 * 1024;
const PAGES = 64;

/**
 * Keeps each key's latest changes, so that they can be redone on top of an older write that arrives after them.
 *
 * A change is `{at, by, command, member, arrived, state}`. `member` is given if it builds on that one member's value.
 * `state` is `unapplied` if it had expired before its replay, and `unspent` for an LREM that could have removed more.
 * The latest are in the stamp's `log`. Each of its `pages` is `{at, by, number, bytes}`, with the time of the last
 * change there, and `droppedAt` is the time of the last that is not kept at all.
 */
export const CHANGE_LOG = `
-- How many changes this call has gone through.
local work = 0

local function page_name(stamp, page)
  return stamp.name .. '#' .. page[3]
end

local function note_dropped(stamp, at, by)
  if at >= (stamp.droppedAt or 0) then stamp.droppedAt, stamp.droppedBy = at, by end
end

local function log_change(stamp, change)
  local log = stamp.log or {}
  local position = #log + 1
  while position > 1 and log[position - 1][2] ~= change[2] and log[position - 1][1] > change[1] do
    position = position - 1
  end
  table.insert(log, position, change)
  stamp.log, stamp.dirty = log, true
end

local function note_change(stamp, step, command, at, state)
  stamp.dirty = true
  if not step.large then log_change(stamp, {at, writer, command, only_member(step) or false, now, state})
  elseif state ~= 'unapplied' then note_dropped(stamp, at, writer) end
end

-- Whether a change is an LREM that would have removed an element more, had there been one.
local function is_unspent(command, reply)
  return command[1] == 'lrem' and (tonumber(command[3]) == 0 or reply == 0)
end

local function page_out(stamp)
  local packed = cmsgpack.pack(LAYOUT, stamp.log)
  if #packed <= ${INLINE_BYTES} then return end
  local pages, last = stamp.pages or {}, stamp.log[#stamp.log]
  pages[#pages + 1] = {last[1], last[2], pages[1] and pages[#pages][3] + 1 or 1, #packed}
  local bytes = 0
  for _, page in ipairs(pages) do bytes = bytes + page[4] end
  while bytes > ${LOG_BYTES} or #pages > ${PAGES} do
    local oldest = table.remove(pages, 1)
    bytes = bytes - oldest[4]
    note_dropped(stamp, oldest[1], oldest[2])
    attempt('DEL', page_name(stamp, oldest))
  end
  if pages[1] then store(page_name(stamp, pages[#pages]), packed) end
  stamp.log, stamp.pages = false, pages[1] and pages
end

local function page_in(stamp)
  local changes, times, places, latest = {}, {}, {}, {}
  local function add(log)
    for _, change in ipairs(log) do
      -- One journal's changes keep their order, however its clock was corrected.
      latest[change[2]] = math.max(latest[change[2]] or 0, change[1])
      changes[#changes + 1], times[change], places[change] = change, latest[change[2]], #changes
    end
  end
  for _, page in ipairs(stamp.pages) do
    local stored = load(page_name(stamp, page))
    if stored then add(select(2, cmsgpack.unpack(stored))) else note_dropped(stamp, page[1], page[2]) end
    attempt('DEL', page_name(stamp, page))
  end
  add(stamp.log or {})
  table.sort(changes, function(a, b) return times[a] < times[b] or (times[a] == times[b] and places[a] < places[b]) end)
  stamp.log, stamp.pages, stamp.dirty = changes[1] and changes or false, nil, true
end

-- The size of the stamp's pages, if any of them holds a change after this time.
local function paged_after(stamp, after)
  local bytes, any = 0, false
  for _, page in ipairs(stamp.pages or {}) do bytes, any = bytes + page[4], any or newer(page[1], page[2], after) end
  return any and bytes
end

-- Other journals' changes after this time, in order. Those that never ran are left out, unless 'all' is set.
local function changes_after(stamp, after, all)
  if paged_after(stamp, after) then page_in(stamp) end
  local found = {}
  for _, change in ipairs(stamp.log or found) do
    if newer(change[1], change[2], after) and (all or change[6] ~= 'unapplied') then found[#found + 1] = change end
  end
  work = work + #(stamp.log or found)
  return found
end

-- The value owes nothing to the changes up to this time.
local function forget_changes(stamp, through)
  if not (stamp.log or stamp.pages or stamp.droppedAt) then return end
  local kept, pages = {}, {}
  for _, change in ipairs(stamp.log or {}) do
    if newer(change[1], change[2], through) then kept[#kept + 1] = change end
  end
  for _, page in ipairs(stamp.pages or {}) do
    if newer(page[1], page[2], through) then pages[#pages + 1] = page else attempt('DEL', page_name(stamp, page)) end
  end
  stamp.log, stamp.pages = kept[1] and kept or false, pages[1] and pages
  if not newer(stamp.droppedAt, stamp.droppedBy, through) then stamp.droppedAt, stamp.droppedBy = nil, nil end
  if not (stamp.log or stamp.pages or stamp.droppedAt) then stamp.members, stamp.memberCount = nil, nil end
end
`;
