-- Keeps at most LIMIT files, whatever their size. policy.name picks which ones go.
local LIMIT = 1000

function howmuch()
  return servers[whoami].cachesize - LIMIT
end
