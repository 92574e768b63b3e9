"""Made-up source trees, and a git repository of one."""

import os
import random
import subprocess
import time
from pathlib import Path

PER_DIRECTORY = 25
# On about one line in a hundred.
WORD = "needle"

GIT_SETTINGS = {
    "user.name": "bench",
    "user.email": "bench@example.invalid",
    # One index serves every contender, and each shows other inode numbers and ctimes. Were those
    # compared, git would read every file, which it does not in a repository that is in daily use.
    "core.checkStat": "minimal",
    "core.trustctime": "false",
}
GIT_ENVIRONMENT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_OPTIONAL_LOCKS": "0",  # or one contender would rewrite the index for the next
}


def backdate(root: Path, seconds: float) -> None:
    """A copy of a file that has only just changed is not trusted, by larder or by git."""
    then = time.time() - seconds
    for path in [root, *root.rglob("*")]:
        if path.stat().st_mtime > then:
            os.utime(path, (then, then))
    os.sync()


def make_sources(root: Path, count: int) -> list[Path]:
    """Day-old text files of 1 to 16 KiB or so."""
    draw = random.Random(1)
    words = [WORD, *(draw.randbytes(3).hex() for _ in range(800))]
    paths = [root / f"module{number // PER_DIRECTORY}" / f"file{number}.c"
             for number in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(" ".join(draw.choices(words, k=8)) + "\n"
                                for _ in range(draw.randint(20, 300))))
    backdate(root, 86400)
    return paths


def git(root: Path, *arguments: str) -> bytes:
    settings = [word for key, value in GIT_SETTINGS.items() for word in ("-c", f"{key}={value}")]
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    return subprocess.check_output(["git", *settings, *arguments], cwd=root,
                                   env=inherited | GIT_ENVIRONMENT)


def make_repository(root: Path, count: int) -> None:
    """Packed, as after a clone. Since then a few files were changed, added and removed."""
    paths = make_sources(root, count)
    git(root, "init", "--quiet", "--initial-branch=main")
    git(root, "add", ".")
    git(root, "commit", "--quiet", "--message=Add the sources")
    git(root, "repack", "-adq")
    changed, beside, removed = (random.Random(seed).sample(paths, 5) for seed in range(3))
    for path in changed:
        path.write_text("changed\n")
    for path in beside:
        path.with_suffix(".h").write_text("new\n")
    for path in removed:
        path.unlink()
    backdate(root, 3600)
