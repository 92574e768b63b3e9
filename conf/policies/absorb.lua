-- Lets the cache grow to BURST files while a job starts up, and from then on holds it to LIMIT.
-- WRstate() records that the burst is over, so a remount does not allow another.
local BURST = 10000
local LIMIT = 1000

local cache = servers[whoami]

function when()
  if cache.cachesize > BURST then
    WRstate(true)
  end
  return RDstate() == true
end

function howmuch()
  return cache.cachesize - LIMIT
end
