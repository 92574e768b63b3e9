larder(1)

# NAME

larder - keep the files of a slow mount on a fast local disk

# SYNOPSIS

*larder* _COMMAND_ [_ARGUMENT_]...++
*larder* *--help* | *--version*

# DESCRIPTION

larder mounts in front of a slow directory, such as NFS, sshfs or S3. It keeps copies of files on a
local disk, and learns from the accesses what to keep and what to fetch next. By default writes go
through to the slow directory, so deleting the cache loses nothing but speed. With *--write-back*
they are kept in the cache and sent in the background, and the cache must stay until they are sent.

Every command takes *--help*. Results go to stdout. Messages go to stderr, and so does progress, but
only on a terminal. A command that changes a mount, or that names its files, serves only the
mount's owner and root. On a mount with *allow_other*, any user may also run *top*, *log*, *list*,
*status* and *warm*, which then cover only that user's processes and the files that the user may read.

# SETTINGS

larder needs no config. Some commands take these options; *larder.conf*(5) has the settings.

*-c*, *--config* _FILE_
	Read _FILE_ instead of the default config file.

*--set* _KEY_=_VALUE_
	Change one setting, such as *backing.ttl=5m*. This wins over the file.

# COMMANDS

## mount

*larder mount* [_OPTION_]... _BACKING_ _MOUNTPOINT_

Shows the directory _BACKING_ at _MOUNTPOINT_, which may be the same directory. Returns once the
mount answers, or fails with the reason. From then on the daemon logs to syslog. Takes *--config*
and *--set*.

*--cache-dir* _DIR_
	Where to keep the cache.

*--size* _SIZE_
	The most to keep, such as *20G*, or *50%* of the disk. By default, half of what is free.

*--policy* _NAME_
	Which files to evict first.

*--write-back*
	Keep changes on the local disk, and send them in the background. Short for *write.mode=back*.

*-o* _OPTIONS_
	Mount options, such as *ro* and *allow_other*, and _KEY_=_VALUE_ settings, with commas
	between them. See *mount.fuse3*(8).

*-q*, *--quiet*
	Print only warnings and errors while mounting.

*-f*, *--foreground*
	Stay attached, and log to stderr. Under systemd, tell it when the mount answers.

## unmount

*larder unmount* [*--timeout* _TIME_] _MOUNTPOINT_

Sends any pending changes, unmounts, and returns once the cache is closed. What cannot be sent is
named, and stays in the cache for the next mount; the exit status is still 0. A mount that is in use
stays. Also clears a mount whose daemon has died.

*--timeout* _TIME_
	Send for no longer than _TIME_. *0* leaves all for the next mount.

## stats

*larder stats* [_OPTION_]... _MOUNTPOINT_

Opens with the mount's health: *fine*, or what is wrong and what to do. Then shows the hits, the
misses and their reasons, the calls on the backing mount, how full the cache is, what is pending,
and how many of the files, listings and revalidations that were made ahead were used.
Counts start at each mount, restart and crash.

*--json*
	Print one JSON object, as the root's extended attribute *user.larder.stats* has it.

*--prometheus*
	Print metrics for Prometheus, with histograms of how long hits and misses take.

*--watch*
	Show the stats anew each second, with the rates, until the mount ends.

## top

*larder top* [*--window* _TIME_] [*--once*] _MOUNTPOINT_

Shows, anew each second, the processes and the files that have waited longest: their hits, misses and
bytes, their calls in flight, and why they waited. *q* ends it. Calls that the kernel answers from
its own caches never reach larder, and are not shown.

*--window* _TIME_
	Count the last _TIME_, instead of the last 10 seconds.

*--once*
	Watch for one window, print one view, and end.

## log

*larder log* [*--json*] _MOUNTPOINT_

Prints a line for each request as it ends, with the process, the path and the time taken. A miss
has its reason: *first*, *evicted*, *changed*, *partial*, *excluded*, *too\_large* or *no\_room*. The
mount never waits for this command, which loses lines if it falls behind, and says how many.

*--json*
	Print each line as a JSON object.

## status

*larder status* [*--json*] _PATH_...

Prints a line for each file or directory: how much of it is cached and pinned, and how many files
are pending, refused or conflict copies.

*--json*
	Print each line as a JSON object.

## list

*larder list* [*--pinned*] [*--json*] _PATH_...

Lists the files at or below the paths that are cached, wholly or in part, or pinned.

*--pinned*
	List only the pinned files.

*--json*
	Print a JSON array.

## sync

*larder sync* [*--timeout* _TIME_] _PATH_...

Sends what a write-back mount holds at or below the paths. Exits with 0 once every earlier change
there is on the backing mount. Otherwise it names what is not, and why, and exits with 1; those
changes stay pending. *sync*(1) does not do this.

*--timeout* _TIME_
	Wait no longer than _TIME_.

## pending

*larder pending* [*--json* | *--export* _DIR_] _MOUNTPOINT_ | _CACHE_DIR_++
*larder pending* *--discard* [*--force*] _PATH_...

Lists the changes that are not yet on the backing mount. Give the mountpoint of a cache that is
mounted, and the directory of one that is not.

*--json*
	Print a JSON array.

*--export* _DIR_
	Copy the unsent files to _DIR_, under their paths. This needs no backing mount, overwrites
	nothing, and leaves the changes pending.

*--discard*
	Give up the changes at or below each _PATH_ in a mount, for good.

*--force*
	Discard even a file that is half written on the backing mount, whose only whole version is
	then gone.

## warm

*larder warm* [*--from* _LIST_] _PATH_...

Fetches files, many at once, and returns when they are cached. A directory stands for every file
below it. After an interruption it fetches only what is still missing.

*--from* _LIST_
	Also take the paths in _LIST_ (*-* for stdin), one a line or NUL-separated.

## pin

*larder pin* [*--from* _LIST_] _PATH_...

Warms files, and keeps them from eviction, across remounts, renames and new versions. If they do
not all fit, none is pinned.

*--from* _LIST_
	As for *warm*.

## unpin

*larder unpin* [*--from* _LIST_] _PATH_...

Lets pinned files be evicted again.

*--from* _LIST_
	As for *warm*.

## evict

*larder evict* [*--from* _LIST_] _PATH_...

Drops the copies of files, unless they are pinned or not yet sent.

*--from* _LIST_
	As for *warm*.

## refresh

*larder refresh* [*--from* _LIST_] _PATH_...

Checks files and directories against the backing mount now. Copies of unchanged files stay.

*--from* _LIST_
	As for *warm*.

## reload

*larder reload* _MOUNTPOINT_

Makes a mount read its config file again. A bad config is reported, and changes nothing.

## restart

*larder restart* _MOUNTPOINT_

Replaces the process that serves a mount with this very program, as after an upgrade, and applies
all of the config file. Open files stay open, and programs notice only a pause. If the program
cannot take over, the mount goes on as it was.

## advise

*larder advise* [_OPTION_]... _MOUNTPOINT_ | _TRACE_

Replays the mount's recorded accesses, and says what half, twice and four times the cache would
give, where more stops helping, and which policy is best. With too little history it says so.

*--hit-ratio* _R_
	Also find the size that reaches _R_, such as *90%* or *0.9*.

*--latency* _TIME_
	Also find the size at which reading a whole file takes _TIME_ on average.

*--json*
	Print JSON.

*--trace*
	Take the operand as a trace, as any file is taken. With a trace, *--config*, *--set* and
	*--size* _SIZE_ describe the present cache, which by default holds a tenth of its data.

## report

*larder report* *-o* _FILE.html_ [_OPTION_]... _MOUNTPOINT_ | _TRACE_

Writes one self-contained web page: the advice, the miss-ratio curves, the policies, hits and misses
over time, the fans, and the files that cost the most waiting. For a _TRACE_, *--config* and *--set*
describe the cache.

*-o*, *--output* _FILE_
	Where to write it; *-* for stdout.

*--size* _SIZE_
	For a trace: the cache's size. By default *cache.size*, or else a tenth of the data.

*--policy* _NAME_
	For a trace: the cache's policy.

## check

*larder check* [*--repair*] _CACHE_DIR_ | _MOUNTPOINT_

Compares every cached copy with its checksums, and fails if any is damaged, missing or orphaned.

*--repair*
	Remove the faulty copies. The files are fetched again when next read. Pending changes are
	never touched.

## config

*larder config* [_OPTION_]...

Checks the settings, then prints them all as a config file. Takes *--config* and *--set*, and
*--cache-dir*, *--size*, *--policy* and *--write-back* as *mount* does.

## trace

*larder trace* _MOUNTPOINT_

Prints the accesses that a mount has recorded, oldest first, as CSV that *sim* and *mrc* read.

## sim

*larder sim* _TRACE_ [_OPTION_]...

Replays _TRACE_ (*-* for stdin) through the engine that a mount runs. A trace is CSV or TSV with
*key* and *size* columns, lines of "time key size", or oracleGeneral; plain, gzip, xz or zstd. Takes
*--config* and *--set*.

*--policy* _A_,_B_
	The policies to compare. *belady* knows the future, and *all* stands for every one.

*--size* _SIZE_,_SIZE_
	The cache sizes. One in % is of the trace's unique bytes.

*--json*
	Print JSON.

## mrc

*larder mrc* _TRACE_ [_OPTION_]...

Prints the miss ratio of _TRACE_ at every cache size, from a sample of its files. Takes *--config*
and *--set*.

*--exact*
	Use every file, at a cost in time and memory.

*--policy* _NAME_
	Simulate this policy rather than *lru*.

*--json*
	Print JSON.

# SIGNALS

SIGTERM and SIGINT make the daemon send any pending changes, unmount even while files are open, and
close the cache cleanly. A second one ends the sending, and leaves the rest for the next mount.
SIGHUP acts as *larder reload*, with the outcome in the log.

The process that *larder mount* starts is a supervisor, and takes these signals. If the process that
serves the mount dies, the supervisor starts another, and open files stay open. It gives up after
eight crashes in a row, or at the first if *LARDER_NO_RECOVERY* is set and not empty.

# EXIT STATUS

0 for success, 1 for a failure, and 2 for a usage error or a bad config.

# FILES

_$XDG_CONFIG_HOME/larder/larder.conf_, _/etc/larder/larder.conf_
	The settings. The first that exists is read.

_$XDG_CACHE_HOME/larder/_, or _/var/cache/larder/_ for root
	The default place for caches, one for each _BACKING_.

_/etc/larder/NAME.env_
	*BACKING*, *MOUNTPOINT* and *OPTIONS* for the systemd unit *larder@NAME*.

# EXAMPLE

```
larder mount --size 200G /mnt/nas /mnt/fast
larder stats /mnt/fast
larder unmount /mnt/fast
```

# SEE ALSO

*larder.conf*(5), *mount.larder*(8), and the manual in _share/doc/larder_ under the installation's
prefix.
