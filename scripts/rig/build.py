"""Where the programs are: in the build directory that LARDER_BUILD names."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("LARDER_BUILD", ROOT / "build" / "test")).resolve()

LARDER = BUILD / "src" / "cli" / "larder"
LARDER_FAULTY = BUILD / "tests" / "larder-faulty"
SLOWLINK = BUILD / "tests" / "tools" / "slowlink"
LOCKCOUNT = BUILD / "tests" / "tools" / "lockcount.so"
TIMEHITS = BUILD / "tests" / "tools" / "timehits"
TIMEIO = BUILD / "tests" / "tools" / "timeio"
