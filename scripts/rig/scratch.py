"""A temporary directory that may hold mounts."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Iterator

from . import mounts


def remove_tree(path: Path) -> None:
    """Unlike shutil.rmtree, copes with any depth and never descends into a mount."""
    subprocess.run(["rm", "-rf", "--one-file-system", "--", path], check=True)


@contextlib.contextmanager
def scratch_directory(purpose: str) -> Iterator[Path]:
    """Lies under TMPDIR, or else /var/tmp: /tmp is often not a disk."""
    parent = os.environ.get("TMPDIR", "/var/tmp")
    path = Path(tempfile.mkdtemp(prefix=f"larder-{purpose}-", dir=parent)).resolve()
    try:
        yield path
    finally:
        mounts.abort_under(path)
        remove_tree(path)
