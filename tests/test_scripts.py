"""The demo, and the short form of scripts/soak."""

import os
import subprocess
import sys

import pytest

from rig import build


def run_module(tmp_path, *arguments):
    return subprocess.check_output([sys.executable, "-m", *arguments], cwd=build.ROOT / "scripts",
                                   env=os.environ | {"TMPDIR": str(tmp_path)}, text=True)


def test_the_demo_reads_warm_files_without_the_link(tmp_path):
    [warm] = [line for line in run_module(tmp_path, "demo").splitlines() if "larder, warm" in line]
    assert " 0.0 MiB over the link" in warm


@pytest.mark.memory
@pytest.mark.timeout(300)
def test_random_kills_and_a_short_soak(tmp_path):
    report = run_module(tmp_path, "endurance", "--kills=15", "--restarts=3", "--crashes=3",
                        "--minutes=0.1", "--seed=1")
    assert "15 kills under load" in report and "Descriptors:" in report
