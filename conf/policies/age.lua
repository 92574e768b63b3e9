-- Evicts files that have not been read for AGE seconds. It looks once every PERIOD seconds.
local AGE = 3600
local PERIOD = 60

-- Nothing is known of the accesses before the script started.
local due = larder.now() + AGE

function when()
  if larder.now() < due then
    return false
  end
  due = larder.now() + PERIOD
  return true
end

function howmuch()
  local series, limit = timeseries(), larder.now() - AGE
  local seen, recent = {}, 0
  for i = series:size(), 1, -1 do
    local time, number = series:get(i)
    if time < limit then
      return servers[whoami].cachesize - recent
    end
    if not seen[number] then
      seen[number], recent = true, recent + 1
    end
  end
  -- A full series that is younger than AGE cannot tell which files are old.
  return series:size() < 100000 and servers[whoami].cachesize - recent or 0
end

function value(file)
  return file.last
end
