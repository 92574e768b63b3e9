-- Keeps room for the newest KEEP working sets, and evicts what was read longest ago.
-- The built-in policy "fan" keeps only the working set that is in use.
local KEEP = 2

function howmuch()
  local fans = larder.fans()
  if #fans <= KEEP then
    return 0
  end
  local wanted = 0
  for i = #fans - KEEP + 1, #fans do
    wanted = wanted + fans[i].bytes
  end
  return servers[whoami].cachebytes - wanted, "bytes"
end

function value(file)
  return file.last
end
