"""Random operations, made both in the mount and in a plain directory, must have the same results.

The run is the same every time. To search further, set LARDER_SEED and LARDER_EXAMPLES; a failure
is then also shrunk. LARDER_RESTARTS=200 has the last test make that many restarts, and as many
crashes of the serving process.
"""

import collections
import contextlib
import errno
import itertools
import mmap
import os
import random
import stat

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (RuleBasedStateMachine, invariant, precondition, rule,
                                 run_state_machine_as_test)

from rig.scratch import remove_tree
from support.files import (KIB, MIB, append, noise, opened, put, read_at, reread, snapshot,
                           write_at)
from support.syscalls import (FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, RENAME_EXCHANGE,
                              RENAME_NOREPLACE, fallocate, renameat2)

SEARCHING = "LARDER_EXAMPLES" in os.environ
RESTARTS = int(os.environ.get("LARDER_RESTARTS", 4))
SETTINGS = settings(
    max_examples=int(os.environ.get("LARDER_EXAMPLES", 8)),
    stateful_step_count=60,
    phases=[Phase.generate, Phase.shrink] if SEARCHING else [Phase.generate],
    deadline=None,
    database=None,
    report_multiple_bugs=False,
    suppress_health_check=HealthCheck.all(),
)

FIRST_FILES = {"a": 2 * MIB + 17, "b": 5000, "d/a": 3 * MIB, "d/b": 300 * KIB}
# In place of those, for a cache that holds only some of their extents.
LARGE_FILES = {**FIRST_FILES, "a": 12 * MIB + 17, "d/a": 9 * MIB}

files = st.sampled_from([*FIRST_FILES, *FIRST_FILES, "c", "e/a"])
directories = st.sampled_from(["d", "e", "d/e"])
names = files | directories
edges = st.sampled_from([0, 4 * KIB, 128 * KIB, MIB, 2 * MIB, 3 * MIB])
offsets = st.builds(lambda edge, step: max(0, edge + step), edges, st.integers(-5000, 5000))
far_offsets = st.builds(lambda extent, offset: extent * 4 * MIB - MIB + offset,
                        st.integers(1, 3), offsets)
large_files = st.sampled_from(["a", "d/a"])
sizes = st.sampled_from([1, 100, 4 * KIB, 70_000, MIB + 1])
handles = st.integers(0, 7)


def outcome(action, *arguments):
    try:
        return action(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def summary(status):
    return status.st_mode, status.st_nlink, None if stat.S_ISDIR(status.st_mode) else status.st_size


class Mount(RuleBasedStateMachine):
    """Changes come through the mount alone, so what it remembers is never checked."""

    ttl = "forever"
    first_files = FIRST_FILES
    cache_size = "5M"

    def settings(self, example):
        """With no names to spare, a file leaves RAM after each request."""
        return {"cache_size": self.cache_size, "cache_max_names": 1000 * (example % 2)}

    def __init__(self, directory, caches, mount, example):
        super().__init__()
        self.directory, self.caches = directory, caches
        self.plain, self.origin = directory / "plain", directory / "origin"
        self.serials = itertools.count(1)
        for name, size in self.first_files.items():
            put(self.plain / name, put(self.origin / name, self.bytes(size)))
        self.handles = []  # pairs of descriptors: in the plain directory, and in the mount

        def start(name, option, ttl):
            larder = mount(self.origin, option, mountpoint=directory / name, start=False,
                           cache_dir=caches / name, backing_ttl=ttl, **self.settings(example))
            larder.recovers = True
            return larder.start()
        self.larder = start("writable", "rw", self.ttl)
        self.reader = start("read-only", "ro", 0)

    def teardown(self):
        try:
            self.close_all()
            self.compare_everything()
        finally:
            self.reader.stop()
            self.larder.stop()
            remove_tree(self.directory)
            remove_tree(self.caches)

    def bytes(self, size):
        return noise(size, seed=next(self.serials))

    def both(self, action):
        assert outcome(action, self.larder.mountpoint) == outcome(action, self.plain)

    def both_handles(self, handle, action):
        plain, mounted = self.handles[handle % len(self.handles)]
        assert outcome(action, mounted) == outcome(action, plain)

    def close_all(self):
        while self.handles:
            self.close(0)

    def send(self):
        """Write-through has sent everything already."""

    @rule()
    def compare_everything(self):
        expected = snapshot(self.plain)
        self.send()
        assert snapshot(self.origin) == expected
        assert snapshot(self.larder.mountpoint) == expected
        assert snapshot(self.reader.mountpoint) == expected

    @rule(name=files)
    def read(self, name):
        self.both(lambda root: reread(root / name))

    @rule(name=files, offset=offsets, size=sizes)
    def read_part(self, name, offset, size):
        self.both(lambda root: read_at(root / name, offset, size))

    @rule(name=files)
    def read_in_the_other_mount(self, name):
        self.send()
        for _ in range(2):  # the second time, it may be passed through
            assert outcome(reread, self.reader / name) == outcome(reread, self.plain / name)

    @rule(name=names)
    def look(self, name):
        self.both(lambda root: summary((root / name).lstat()))
        self.both(lambda root: sorted(os.listdir((root / name).parent)))
        self.both(lambda root: os.getxattr(root / name, "user.key"))

    @rule(name=files, size=sizes)
    def create(self, name, size):
        contents = self.bytes(size)
        self.both(lambda root: (root / name).write_bytes(contents))

    @rule(name=files, offset=offsets, size=sizes)
    def write(self, name, offset, size):
        contents = self.bytes(size)
        self.both(lambda root: write_at(root / name, offset, contents))

    @rule(name=files, size=sizes)
    def append(self, name, size):
        contents = self.bytes(size)
        self.both(lambda root: append(root / name, contents))

    @rule(name=files, size=offsets)
    def truncate(self, name, size):
        self.both(lambda root: os.truncate(root / name, size))

    @rule(name=files, offset=offsets, size=sizes,
          mode=st.sampled_from([0, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE]))
    def fallocate(self, name, offset, size, mode):
        def allocate(root):
            with opened(root / name, os.O_WRONLY) as descriptor:
                fallocate(descriptor, mode, offset, size)
        self.both(allocate)

    @rule(name=files, offset=offsets)
    def write_through_a_mapping(self, name, offset):
        contents = self.bytes(10)

        def store(root):
            with opened(root / name, os.O_RDWR) as descriptor:
                if os.fstat(descriptor).st_size >= offset + 10:
                    with mmap.mmap(descriptor, 0) as mapping:
                        mapping[offset:offset + 10] = contents
                        mapping.flush()
        self.both(store)

    @rule(name=names, mode=st.sampled_from([0o600, 0o755]), value=st.binary(max_size=3))
    def set_attributes(self, name, mode, value):
        self.both(lambda root: (root / name).chmod(mode))
        self.both(lambda root: os.setxattr(root / name, "user.key", value))

    @rule(old=names, new=names,
          flags=st.sampled_from([0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE]))
    def rename(self, old, new, flags):
        self.both(lambda root: renameat2(root / old, root / new, flags))

    @rule(old=files, new=files, symbolic=st.booleans())
    def link(self, old, new, symbolic):
        self.both(lambda root: (root / new).unlink())
        if symbolic:
            self.both(lambda root: os.symlink(old, root / new))
        else:
            self.both(lambda root: os.link(root / old, root / new))

    @rule(name=names)
    def remove(self, name):
        self.both(lambda root: os.unlink(root / name))
        self.both(lambda root: os.rmdir(root / name))

    @rule(name=directories)
    def mkdir(self, name):
        self.both(lambda root: os.mkdir(root / name))

    @rule(name=files, flags=st.sampled_from([os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT,
                                             os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_TRUNC]))
    def open(self, name, flags):
        pair = [outcome(os.open, root / name, flags, 0o644) for root in (self.plain, self.larder)]
        if all(isinstance(descriptor, int) for descriptor in pair):
            self.handles.append(pair)
        else:
            assert pair[0] == pair[1]

    @precondition(lambda self: self.handles)
    @rule(handle=handles, offset=offsets, size=sizes)
    def read_handle(self, handle, offset, size):
        self.both_handles(handle, lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED))
        self.both_handles(handle, lambda fd: os.pread(fd, size, offset))
        self.both_handles(handle, lambda fd: summary(os.fstat(fd)))

    @precondition(lambda self: self.handles)
    @rule(handle=handles, offset=offsets, size=sizes)
    def write_handle(self, handle, offset, size):
        contents = self.bytes(size)
        self.both_handles(handle, lambda fd: os.pwrite(fd, contents, offset))

    @precondition(lambda self: self.handles)
    @rule(handle=handles, size=offsets)
    def truncate_handle(self, handle, size):
        self.both_handles(handle, lambda fd: os.ftruncate(fd, size))

    @precondition(lambda self: self.handles)
    @rule(handle=handles)
    def close(self, handle):
        for descriptor in self.handles.pop(handle % len(self.handles)):
            os.close(descriptor)

    @rule(which=st.sampled_from(["larder", "reader"]))
    def remount(self, which):
        if which == "larder":
            self.close_all()
        getattr(self, which).remount()

    @rule(which=st.sampled_from(["larder", "larder", "reader"]),
          how=st.sampled_from(["restart", "crash"]))
    def replace_the_serving_process(self, which, how):
        getattr(getattr(self, which), how)()

    @rule(which=st.sampled_from(["larder", "reader"]))
    def kill(self, which):
        getattr(self, which).kill()
        while which == "larder" and self.handles:
            with contextlib.suppress(OSError):
                self.close(0)
        getattr(self, which).start()


class MountWithOutsideChanges(Mount):
    """Handles are closed first, since they would keep the version that they opened."""

    ttl = 0

    def outside(self, action):
        self.close_all()
        assert outcome(action, self.origin) == outcome(action, self.plain)

    @rule(name=files, offset=offsets, size=sizes)
    def write_outside(self, name, offset, size):
        contents = self.bytes(size)
        self.outside(lambda root: write_at(root / name, offset, contents))

    @rule(name=files, size=offsets)
    def truncate_outside(self, name, size):
        self.outside(lambda root: os.truncate(root / name, size))

    @rule(name=names, size=sizes)
    def replace_outside(self, name, size):
        contents = self.bytes(size)
        self.outside(lambda root: (root / "incoming").write_bytes(contents))
        self.outside(lambda root: os.rename(root / "incoming", root / name))

    @rule(old=names, new=names, flags=st.sampled_from([0, RENAME_EXCHANGE]))
    def rename_outside(self, old, new, flags):
        self.outside(lambda root: renameat2(root / old, root / new, flags))

    @rule(old=files, new=files)
    def link_outside(self, old, new):
        self.outside(lambda root: os.unlink(root / new))
        self.outside(lambda root: os.link(root / old, root / new))

    @rule(name=names)
    def become_directory_outside(self, name):
        self.outside(lambda root: os.unlink(root / name))
        self.outside(lambda root: os.mkdir(root / name))


class WriteBack(Mount):
    """The examples take turns to send at once, while more is changed, and only when asked."""

    ttl = 0

    def settings(self, example):
        return super().settings(example) | {"write_mode": "back", "cache_size": "12M",
                                            "write_delay": ("1h", 0, "5ms")[example % 3]}

    def send(self):
        self.larder.sync()
        assert self.larder.stats()["conflicts"] == 0

    @rule()
    def compare_without_sending(self):
        assert snapshot(self.larder.mountpoint) == snapshot(self.plain)


class MountOfLargeFiles(MountWithOutsideChanges):
    first_files = LARGE_FILES
    cache_size = "8M"

    @rule(name=large_files, offset=far_offsets, size=sizes)
    def read_far(self, name, offset, size):
        for _ in range(2):  # what is read again may displace other extents
            self.read_part(name, offset, size)
            assert (outcome(read_at, self.reader / name, offset, size)
                    == outcome(read_at, self.plain / name, offset, size))

    @rule(name=large_files, offset=far_offsets, size=sizes, zeros=st.booleans())
    def write_far(self, name, offset, size, zeros):
        contents = bytes(size) if zeros else self.bytes(size)
        self.both(lambda root: write_at(root / name, offset, contents))

    @rule(name=large_files, offset=far_offsets, size=st.sampled_from([70_000, MIB + 1, 5 * MIB]))
    def punch_far(self, name, offset, size):
        self.fallocate(name, offset, size, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE)

    @rule(name=large_files, size=far_offsets)
    def truncate_far(self, name, size):
        self.truncate(name, size)

    @precondition(lambda self: self.handles)
    @rule(handle=handles, offset=far_offsets, size=sizes)
    def use_handle_far(self, handle, offset, size):
        self.read_handle(handle, offset, size)
        self.write_handle(handle, offset + 100, size)


@pytest.mark.timeout(0 if SEARCHING else 400)
@pytest.mark.parametrize("machine", [
    Mount, pytest.param(MountWithOutsideChanges, marks=pytest.mark.memory), MountOfLargeFiles,
    WriteBack,
])
def test_the_mount_behaves_like_a_directory(tmp_path, ram, mount, machine):
    examples = itertools.count()

    @seed(int(os.environ.get("LARDER_SEED", 1)))
    def new_machine():
        number = next(examples)
        return machine(tmp_path / f"example{number}", ram / "caches", mount, number)

    run_state_machine_as_test(new_machine, settings=SETTINGS)


@pytest.mark.timeout(0 if RESTARTS > 10 else 400)
def test_open_files_outlive_many_serving_processes(tmp_path, ram, mount):
    """The machines take turns, and are interrupted between their steps while files are open."""
    examples, done, dice = itertools.count(), collections.Counter(), random.Random(1)

    class Interrupted:
        @invariant()
        def interrupt(self):
            how = dice.choice(["restart", "crash", None, None])
            if how and not self.handles:
                self.open("a", os.O_RDWR | os.O_CREAT)
            if how and self.handles and done[how] < RESTARTS:
                self.replace_the_serving_process("larder", how)
                done[how] += 1

    machines = itertools.cycle([WriteBack, Mount, MountOfLargeFiles, MountWithOutsideChanges])
    while min(done["restart"], done["crash"]) < RESTARTS:
        machine = type("Machine", (Interrupted, next(machines)), {})

        @seed(int(os.environ.get("LARDER_SEED", 1)) + next(examples))
        def new_machine():
            number = next(examples)
            return machine(tmp_path / f"example{number}", ram / "caches", mount, number)

        run_state_machine_as_test(new_machine,
                                  settings=settings(SETTINGS, max_examples=2 + RESTARTS // 20))
