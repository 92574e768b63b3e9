"""Two write-back mounts of one directory work at random, with kills, outages and syncs.

Each has a directory of its own, which must end up just as a plain directory does. In the directory
that they share, whatever was written must reach the server under some name, unless a mount read it
and then replaced or removed it. To search further, set LARDER_SEED and LARDER_EXAMPLES.
"""

import errno
import itertools
import os
import random
import subprocess

import pytest

from rig import build
from rig.wait import wait_until
from support import disks
from support.cache import wait_for_stat
from support.files import patched, put, reread, snapshot, write_at
from support.write_back import CONFLICT_MARK, comparable, contents, crash, pending

FIRST_SEED = int(os.environ.get("LARDER_SEED", 1))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("LARDER_EXAMPLES", 1)))
STEPS = 200

DIRECTORIES = ["d", "e", "d/e"]
FILES = ["a", "b", "d/a", "d/b", "e/a", "d/e/a"]


def outcome(action, *arguments):
    """sshfs has one errno for most refusals, so only success and failure are told apart."""
    try:
        return action(*arguments)
    except OSError:
        return OSError


class Machine:
    def __init__(self, world, name, line, larder):
        self.world, self.random, self.line, self.larder = world, world.random, line, larder
        self.name, self.plain = name, world.directory / f"plain-{name}"
        self.plain.mkdir()
        self.is_cut_off = False
        (larder / name).mkdir()

    # In its own directory

    def work_alone(self):
        old, new = (self.random.choice(FILES + DIRECTORIES) for _ in range(2))
        file, directory = self.random.choice(FILES), self.random.choice(DIRECTORIES)
        data, offset = self.world.new_bytes(), self.random.randrange(200_000)
        what, action = self.random.choice([
            (f"write {file}", lambda top: (top / file).write_bytes(data)),
            (f"write {file}", lambda top: (top / file).write_bytes(data)),
            (f"edit {file}", lambda top: write_at(top / file, offset, data)),
            (f"truncate {file}", lambda top: os.truncate(top / file, offset)),
            (f"read {file}", lambda top: reread(top / file)),
            (f"unlink {file}", lambda top: os.unlink(top / file)),
            (f"rename {old} {new}", lambda top: os.rename(top / old, top / new)),
            (f"mkdir {directory}", lambda top: os.mkdir(top / directory)),
            (f"rmdir {directory}", lambda top: os.rmdir(top / directory)),
        ])
        print(" ", what)
        assert outcome(action, self.larder / self.name) == outcome(action, self.plain)

    # In the shared directory

    def shared(self, names=FILES):
        path = self.larder / "shared" / self.random.choice(names)
        print(" ", path.relative_to(self.larder.mountpoint))
        return path

    def excuse(self, error):
        usual = errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EPERM
        assert error.errno in usual or (self.is_cut_off and error.errno == errno.EIO), error

    def change_shared(self):
        path, data = self.shared(), self.world.new_bytes()
        how = self.random.choice(["write", "write", "save", "edit", "unlink"])
        print(" ", how)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            seen = reread(path) if path.name in os.listdir(path.parent) else None
            if how == "write":
                path.write_bytes(data)
            elif how == "save":
                draft = path.with_name(f"draft-{self.name}")
                draft.write_bytes(data)
                self.world.written.add(data)
                draft.replace(path)
            elif how == "edit":
                offset = len(seen or bytes(5)) - 5
                write_at(path, offset, data)
                data = patched(seen, offset, data)
            else:
                path.unlink()
                data = None
        except OSError as error:
            self.excuse(error)
        else:
            self.world.replace(seen, data)

    def rename_shared(self):
        old, new = self.shared(), self.shared()
        try:
            seen = reread(new) if new.name in os.listdir(new.parent) and new != old else None
            old.rename(new)
        except OSError as error:
            self.excuse(error)
        else:
            self.world.replace(seen, None)

    def remove_shared_directory(self):
        try:
            self.shared(DIRECTORIES).rmdir()
        except OSError as error:
            self.excuse(error)

    # Trouble. A mount sends only within these steps, so that a change to a shared file begins from
    # the version that was just read.

    def sync(self):
        if not self.is_cut_off:
            self.larder.sync()

    def kill(self):
        crash(self.larder)

    def kill_while_sending(self):
        if self.is_cut_off:
            return
        left = self.random.randint(0, self.larder.stats()["pending_files"])
        with subprocess.Popen([build.LARDER, "sync", self.larder.mountpoint],
                              stderr=subprocess.DEVNULL) as sync:
            while sync.poll() is None and self.larder.stats()["pending_files"] > left:
                pass
            self.larder.kill()
        self.world.note_half_done_updates()
        self.larder.start()

    def lose_the_line(self):
        if not self.is_cut_off:
            self.line.detach()
            self.is_cut_off = True

    def regain_the_line(self):
        if self.is_cut_off:
            self.line.attach()
            self.is_cut_off = False
            wait_for_stat(self.larder, "backing_state", lambda state: state == "up")

    WEIGHTS = {work_alone: 40, change_shared: 30, rename_shared: 6, remove_shared_directory: 3,
               sync: 6, kill: 1, kill_while_sending: 2, lose_the_line: 1, regain_the_line: 4}


class World:
    def __init__(self, directory, seed):
        self.directory, self.random = directory, random.Random(seed)
        self.serials = itertools.count()
        self.written, self.must_arrive = set(), set()

    def new_bytes(self):
        """Sizes differ, because sshfs hides a change of the same size in the same second."""
        serial = next(self.serials)
        size = self.random.choice([10, 5000, 150_000]) + serial
        return b"%d " % serial + self.random.randbytes(size)

    def note_half_done_updates(self):
        """A file that was being rewritten in place shows its beginning until the next send."""
        for name, data in contents(self.directory / "origin/shared").items():
            if ".larder-" not in name and any(whole.startswith(data) for whole in self.written):
                self.written.add(data)

    def replace(self, old, new):
        assert old is None or old in self.written, "a mount showed what nobody wrote"
        self.must_arrive.discard(old)
        if new is not None:
            self.written.add(new)
            self.must_arrive.add(new)


@pytest.mark.parametrize("seed", SEEDS)
def test_two_mounts_lose_nothing(tmp_path, origin, backing, back, cleanup, seed):
    world = World(tmp_path, seed)
    for name in FILES[::2]:
        world.replace(None, put(origin / "shared" / name, world.new_bytes()))
    lines = {name: disks.BindMount(backing, tmp_path / f"line-{name}") for name in ("one", "two")}
    for line in lines.values():
        cleanup.callback(line.detach)
    machines = [Machine(world, name, line, back(line, backing_ttl=0))
                for name, line in lines.items()]

    for step in world.random.choices(*zip(*Machine.WEIGHTS.items()), k=STEPS):
        machine = world.random.choice(machines)
        print(machine.name, step.__name__)
        step(machine)

    for machine in machines:
        machine.regain_the_line()
        machine.sync()
    arrived = contents(origin / "shared")
    assert [data[:10] for data in world.must_arrive - set(arrived.values())] == []
    assert [name for name, data in arrived.items() if data not in world.written] == []
    assert {os.path.basename(CONFLICT_MARK.sub("", name)) for name in arrived} <= \
        {"a", "b", "draft-one", "draft-two"}

    def view(directory):
        return comparable(snapshot(directory), backing)
    for machine in machines:
        assert snapshot(origin / machine.name) == snapshot(machine.plain)
        # A mount shows a file that it has sent until that has been handed over to its cache.
        wait_until(lambda: outcome(view, machine.larder.mountpoint) == view(origin),
                   "the mount shows what the server has")
        assert pending(machine.larder) == {}
