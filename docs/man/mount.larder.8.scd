mount.larder(8)

# NAME

mount.larder - mount a larder cache through mount(8) or fstab

# SYNOPSIS

*mount -t larder* [*-o* _OPTIONS_] _BACKING_ _MOUNTPOINT_

# DESCRIPTION

*mount*(8) calls this helper for the types *larder* and *fuse.larder*. It acts as *larder mount*,
and returns once the mount answers. Without *-v* it prints only warnings and errors. The daemon then
logs to syslog. *umount*(8) stops it.

When systemd unmounts, *umount*(8) calls the helper *umount.fuse.larder*, which first sends the
pending changes of a mount with *write.mode=back*. systemd gives that 90 seconds, unless
*x-systemd.mount-timeout* says otherwise, and what is left stays in the cache for the next mount. A
plain *umount* may pass the helper by and return while the daemon still sends; *larder unmount*
waits.

# OPTIONS

*config=*_FILE_
	Read the settings from _FILE_.

_section_._key_=_value_
	One setting of *larder.conf*(5), such as *cache.size=200G*. Write a comma in a value as
	"\\,".

*allow_other*
	Admit users other than the one who mounts. A mount from fstab usually needs this.

*ro*, *noexec* and the like
	As in *mount.fuse3*(8).

*defaults*, *noauto*, *nofail*, *\_netdev*, *user*, *x-systemd.*\* and the like
	These are for *mount*(8) and systemd, and larder ignores them.

*relatime*, *strictatime*, *nodiratime*, *lazytime* and the like
	These are ignored, because the backing mount keeps the times.

The mount is always *nosuid* and *nodev*, because *mount*(8) does not pass on *suid* and *dev*. For
those, run *larder mount -o suid,dev*.

*remount* is refused: use *larder reload*.

# EXIT STATUS

0 for success, 2 for a usage error or a bad config, and 32 if the mount failed.

# EXAMPLE

In _/etc/fstab_, after the line for _/mnt/nas_:

```
/mnt/nas /mnt/fast larder allow_other,cache.size=200G,_netdev,nofail,x-systemd.requires-mounts-for=/mnt/nas 0 0
```

# SEE ALSO

*larder*(1), *larder.conf*(5), *fstab*(5), *systemd.mount*(5)
