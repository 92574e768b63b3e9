"""Real programs at work in the mount. What they leave is checked in the backing directory too."""

import os
import shutil
import subprocess

import pytest

from rig import build
from support.files import MIB, assert_same_tree, put, snapshot


@pytest.fixture
def sources(tmp_path):
    directory = tmp_path / "sources"
    shutil.copytree(build.ROOT / "include", directory / "include")
    shutil.copytree(build.ROOT / "src/base", directory / "base")
    put(directory / "large", 5 * MIB)
    put(directory / "empty", b"")
    (directory / "link").symlink_to("large")
    for path in [directory, *directory.rglob("*")]:
        os.chown(path, 0, 0, follow_symlinks=False)
    # sshfs's server follows a symlink when it sets times, so the link's must be its target's.
    for name in ("large", "link"):
        os.utime(directory / name, (1e9, 1e9), follow_symlinks=False)
    return directory


@pytest.fixture(params=["through", "back"])
def front(request, mount, backing):
    """Under write-back the delay is so short that changes are sent while more are made."""
    return mount(backing, write_mode=request.param, write_delay="20ms")


def shell(script, directory):
    environment = {"PATH": os.defpath, "HOME": "/nonexistent", "GIT_CONFIG_NOSYSTEM": "1"}
    return subprocess.check_output(["bash", "-euo", "pipefail", "-c", script], cwd=directory,
                                   env=environment, text=True)


def test_git(origin, front, sources):
    shell(f"""
        git init -q -b main work && cd work
        git config user.name Test && git config user.email test@example.invalid
        cp -r '{sources}'/* . && git add -A && git commit -qm first
        git switch -qc topic && git mv base moved && echo topic >> empty && git commit -qam topic
        git switch -q main && git rm -q link && git commit -qm second
        git merge -q --no-edit topic
        git gc -q && git clone -q --no-hardlinks . ../clone
    """, front.mountpoint)
    front.remount()
    for view in (front / "work", front / "clone", origin / "work"):
        assert shell("git fsck --strict; git status --porcelain; cat empty", view) == "topic\n"


def test_rsync(origin, front, sources):
    """rsync makes a link before its target, and sshfs cannot set a dangling link's times."""
    for options in ("", "--inplace --no-whole-file"):
        shell(f"rsync -a --omit-link-times --checksum --delete {options} '{sources}/' copy",
              front.mountpoint)
        front.sync()
        assert snapshot(origin / "copy") == snapshot(front / "copy") == snapshot(sources)
        assert shell(f"rsync -rlpt -ni --omit-link-times '{sources}/' copy", front.mountpoint) == ""
        put(sources / "large", 4 * MIB)
        shutil.rmtree(sources / "base", ignore_errors=True)


def test_tar(tmp_path, origin, front, sources):
    shell(f"""
        tar -C '{sources}' --sort=name -cf archive.tar .
        mkdir unpacked && tar -C unpacked -xf archive.tar && tar -C unpacked -df archive.tar
        mkdir '{tmp_path}/back' && tar -C unpacked -c . | tar -C '{tmp_path}/back' -x
    """, front.mountpoint)
    front.sync()
    assert snapshot(origin / "unpacked") == snapshot(tmp_path / "back") == snapshot(sources)


def test_editors(origin, front):
    """sed renames a new file over the old, and cp keeps the old as a backup or writes in place."""
    put(origin / "notes", b"0\n")
    shell("""
        for n in 1 2 3 4 5; do
            sed -i "\\$a sed $n" notes
            { cat notes; echo "cp $n"; } >.notes.swp
            cp --backup=simple .notes.swp notes && sync notes
            echo "in place $n" >>.notes.swp && cp .notes.swp notes && rm .notes.swp notes~
        done
    """, front.mountpoint)
    front.sync()
    assert os.listdir(origin) == ["notes"]
    assert (origin / "notes").read_text() == "0\n" + "".join(
        f"sed {n}\ncp {n}\nin place {n}\n" for n in range(1, 6))


@pytest.mark.core
@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_with_several_writers(origin, front, journal):
    shell(f"""
        sqlite3 db 'pragma journal_mode={journal}; create table t(n integer primary key, b blob)'
        for writer in 1 2 3; do
            for row in $(seq 20); do echo 'insert into t(b) values (randomblob(30000));'; done |
                sqlite3 -bail -cmd '.timeout 100000' -cmd 'pragma mmap_size=1000000' db &
            writers+=($!)
        done
        for writer in "${{writers[@]}}"; do wait "$writer"; done
        sqlite3 db 'delete from t where n % 3 = 0; vacuum'
    """, front.mountpoint)
    query = "sqlite3 db 'pragma integrity_check; select count(*) from t'"
    assert shell(query, front.mountpoint) == "ok\n40\n"
    front.stop()
    assert shell(query, origin) == "ok\n40\n"


def test_a_compiler(tmp_path, origin, front):
    (front / "main.c").write_text("int answer(void); int main(void) { return answer(); }")
    for answer in (41, 42):
        (front / "answer.c").write_text(f"int answer(void) {{ return {answer}; }}")
        shell("export TMPDIR=$PWD; gcc -c main.c answer.c && ar rcs libanswer.a answer.o &&"
              "gcc -o program main.o -L. -lanswer", front.mountpoint)
        assert subprocess.run([front / "program"]).returncode == answer
    front.sync()
    # An NFS server keeps a written file open for a while, and it cannot be run on its disk then.
    assert subprocess.run([shutil.copy(origin / "program", tmp_path)]).returncode == 42
    assert_same_tree(front, origin)
