larder.conf(5)

# NAME

larder.conf - the settings of larder

# SYNOPSIS

_$XDG_CONFIG_HOME/larder/larder.conf_++
_/etc/larder/larder.conf_

# DESCRIPTION

larder reads one file: the one given with *-c*, or else the first of the above that exists. Flags
win over it. *larder config* checks it, and *larder reload* applies it to a running mount.
For a setting that needs a remount, *larder restart* does as well, except for *cache.dir* and for
turning *cache.passthrough* on.

It is an INI file, in which *cache.size* is *size* in the section *[cache]*. "#" and ";" start a
comment, and a value may be in quotes.

```
[cache]
dir = /ssd/larder
size = 200G

[backing]
ttl = 10m
```

Sizes are binary: *500M*, *1.5 GiB*, *10gb*. Times are *250ms*, *30s*, *5m*, *2h*, *7d*, or bare
seconds. A relative path starts at the file's directory. Any value may hold variables, such as
*$USER*, and a path may start with *~*. Lists have commas between their items. A value that is
probably not what was meant gets a warning.

# SETTINGS

Each is shown with its default.

## cache

*cache.dir* =
	Where the copies are kept, for one mount at a time. If empty, each backing directory gets
	its own under _~/.cache/larder_, or _/var/cache/larder_ for root. Needs a remount.

*cache.size* = auto
	A hard limit on the copies, counted as blocks on disk: a size, or a percentage of the
	cache's disk. *auto* is half of the space that was free when the cache was made.

*cache.high_watermark* = 95%
	Clean-up starts when the cache is this full.

*cache.low_watermark* = 90%
	Clean-up stops when the cache is down to this level.

*cache.min_free* = 5%, at most 10G
	What to leave free on the cache's filesystem: a size, a percentage, or both.

*cache.max_file_size* = auto
	Larger files are not cached. With *auto* there is no limit, and a file larger than the cache
	is cached in part.

*cache.max_names* = 5000000
	How many names to remember, beyond those of cached files.

*cache.hit_memory* = 2%
	The RAM for quick hits on small files that are in use: a size, a percentage of the
	machine's RAM, or both.

*cache.include* =
	Globs on the path inside the mount, with commas between them. If there are any, only the
	files that they name are cached.

*cache.exclude* =
	Globs for files that are not cached.

*cache.pin* =
	Globs for files that are fetched whole when first opened, and never evicted.

*cache.verify* = crash
	When a copy is checked against its checksums: *crash*, after an unclean stop; or *always*,
	at its first open in every mount. Needs a remount.

*cache.passthrough* = auto
	With *auto*, the kernel reads the copies by itself on read-only mounts, where it can; with
	*off*, never. Needs a remount.

## backing

*backing.ttl* = 60s
	How long a change that the backing mount shows may go unseen. *0* checks at every open, and
	*forever* never checks.

*backing.timeout* = 10s
	How long the backing mount may make no progress before it counts as down.

*backing.offline* = serve
	While the backing mount is down: *serve* what is cached past its ttl, or *fail*.

*backing.concurrency* = 32
	How many calls on the backing mount may be in flight.

*backing.read_limit* = off
	The most bytes a second to read from the backing mount, such as *20M* or *20M/s*. Programs
	go before *larder warm*, and that before prefetching.

*backing.write_limit* = off
	The most bytes a second to write to the backing mount.

## write

*write.mode* = through
	With *through*, each change is made on the backing mount before it returns. With *back*, it
	is kept in the cache directory and sent in the background; read _write-back.md_ in the
	manual first. Needs a remount.

*write.delay* = 2s
	How long a change rests before it is sent.

*write.max_pending* = auto
	The unsent bytes at which writers wait. *auto* is half of *cache.size*.

*write.fsync* = local
	What *fsync*(2) waits for: *local* for the cache's disk, or *backing* for the backing mount
	too.

*write.through* =
	Globs for the paths that are always written through.

## policy

*policy.name* = auto
	Which files to evict first. *auto* follows whichever policy does best on your accesses. The
	others are *lvct*, *arc*, *ilvct*, *lru*, *lfu*, *fifo*, *ms*, *gdsf*, *s3fifo*, *sieve*,
	*lrfu*, *lirs*, *loop*, *fan* and *lcmp*, which keeps no list of the files in RAM.

*policy.goal* = time
	What *auto* minimises: *time* waited, *files* missed or *bytes* fetched.

*policy.script* =
	A Lua file that decides when and what to evict, beside *policy.name*. It is read again at
	each reload.

## prefetch

*prefetch.mode* = auto
	Which predictors fetch files before they are asked for: *auto* for all, *markov* for the
	learned sequences alone, or *off*. With *auto*, directories are also listed ahead of a
	program that walks a tree, and in place of many lookups.

## series

*series.size* = 64M
	How much of the database the recorded accesses may take. *0* keeps none.

## tier

Each of these needs a remount.

*tier.servers* =
	memcached servers that several machines share, as _host_:_port_ with commas between them. If
	empty, there is no tier.

*tier.replicas* = 2
	On how many servers each item is kept.

*tier.key_file* =
	The secret that the machines share, needed with *tier.servers*: a file of 32 random bytes or
	more, with mode 0600.

*tier.namespace* =
	Names the data in BACKING. If empty, the backing mount's source does, provided it names a
	server.

*tier.timeout* = 150ms
	How long a server may make no progress before it counts as down.

## metrics

*metrics.listen* =
	Where to serve /metrics for Prometheus: a port on loopback, or _ADDRESS_:_PORT_. If empty,
	nothing listens. Needs a remount.

## log

*log.level* = info
	The least that the daemon logs: *error*, *warning*, *info* or *debug*. With *debug* it also
	logs each miss with its reason, and each command that it serves.

*log.file* =
	A file on a local disk to log to, in place of syslog. A reload opens it anew. At 16 MiB it is
	renamed to _FILE_.1, which replaces the one before.

## partition NAME

Each such section gives some files their own share of the cache; there may be 32. It needs *match*,
*uid* or both. An open belongs to the first section that fits, or else to the partition *default*.
On the command line a key is *partition.*_NAME_*.*_KEY_.

*match*
	Globs on the path inside the mount, with commas between them, as in _.gitignore_.

*uid*
	The users who open the file, by number or name.

*min_size* = 0
	Others cannot push the partition below this size, or percentage of the cache.

*max_size* = 100%
	Above this the partition is cleaned up, even if the cache has room.

*target_hit_ratio* = none
	The partition gets the space for this hit ratio before any is shared out.

*target_latency* = none
	The partition gets the space that it needs to read a whole file in this mean time.

# SEE ALSO

*larder*(1), *mount.larder*(8), and the commented example _share/larder/larder.conf_ under the
installation's prefix.
