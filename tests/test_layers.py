"""The check of the modules that scripts/lint runs, on a small made-up tree."""

import subprocess
import sys

import pytest

import layers

TABLE = """## Modules

| module | job | uses |
|---|---|---|
| `top` | Calls `low` too. | `middle` |
| `middle` | | `low` |
| `low` | Knows nothing of `top`. | |
| `config` | | |
| `base` | | |

## Another table

| `low` | | `top` |
"""
MODULES = ["top", "middle", "low", "config", "base"]
TREE = {
    "docs/architecture.md": TABLE,
    "docs/locking.md": "| `LOCK_A` | one |\n| `LOCK_B` | another |\n",
    "include/larder/base/lock.h": "enum lock_rank { LOCK_A, LOCK_B, LOCK_RANKS };\n"
                                  "pthread_mutex_t mutex;\n",
    "src/low/private.h": "/* No pthread_mutex_t here. */\n" * 250,
    "src/top/calls.c": "#include <larder/low/low.h>\n#include <larder/base/base.h>\n"
                       "void calls(void) { low_run(); base_run(); }\n",
    **{f"include/larder/{name}/{name}.h": f"void {name}_run(void);\n" for name in MODULES},
    **{f"src/{name}/{name}.c": f"void {name}_run(void) {{}}\n" for name in MODULES},
}


def check(root, planted, built=MODULES):
    for name, text in (TREE | planted).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    for module in built:
        directory = root / "build/src" / module
        directory.mkdir(parents=True)
        for source in (root / "src" / module).glob("*.c"):
            subprocess.check_call(["cc", "-c", "-I", root / "include", source,
                                   "-o", directory / f"{source.name}.o"])
        subprocess.check_call(["ar", "csrT", directory / f"lib{module}.a", *directory.glob("*.o")])
    result = subprocess.run([sys.executable, layers.__file__, root, root / "build"],
                            capture_output=True, text=True)
    return result.returncode, result.stderr.splitlines()


def test_a_tree_that_keeps_the_rules_passes(tmp_path):
    assert check(tmp_path, {}) == (0, [])


@pytest.mark.parametrize("name, text, message", [
    ("src/low/bad.c", "void top_run(void); void bad(void) { top_run(); }\n",
     "src/low/bad.c: uses top_run, but low may not use top"),
    ("src/base/bad.c", "void config_run(void); void (*bad)(void) = config_run;\n",
     "src/base/bad.c: uses config_run, but base may not use config"),
    ("src/low/bad.c", "/*\n */\n#include <larder/middle/middle.h>\n",
     "src/low/bad.c:3: includes include/larder/middle/middle.h, but low may not use middle"),
    ("include/larder/low/bad.h", '#include "larder/top/top.h"\n',
     "bad.h:1: includes include/larder/top/top.h, but low may not use top"),
    ("src/top/bad.h", '#include "../low/private.h"\n',
     "src/top/bad.h:1: top includes src/low/private.h, a private header of low"),
    ("src/top/bad.h", "#include <larder/low/internal/state.h>\n",
     "top includes include/larder/low/internal/state.h, a private header of low"),
    ("src/low/private.h", "\n" * 251, "src/low/private.h: has 251 lines"),
    ("include/larder/middle/long.h", "\n" * 6999, "middle has 7001 lines"),
    ("src/extra/extra.c", "", "src/extra: the table of modules"),
    ("src/low/bad.h", "pthread_mutex_t mutex;\n", "src/low/bad.h:1: low uses pthread_mutex_t"),
    ("docs/locking.md", "| `LOCK_A` | |\n", "lacks LOCK_B"),
    ("docs/locking.md", "| `LOCK_B` | |\n| `LOCK_A` | |\n", "has LOCK_B before LOCK_A"),
    ("docs/architecture.md", TABLE.replace("| | `low` |", "| | `low`, `middle` |"),
     "from middle back to itself"),
    ("docs/architecture.md", "## Modules\n", "has no rows"),
], ids=["call", "pointer", "include", "public include", "private header", "internal header",
        "long header", "long module", "unlisted module", "raw mutex", "missing rank",
        "rank order", "cycle", "no table"])
def test_a_planted_breach_fails(tmp_path, name, text, message):
    status, [line] = check(tmp_path, {name: text})
    assert status == 1 and message in line


def test_a_module_that_was_not_built_fails(tmp_path):
    status, [line] = check(tmp_path, {}, built=MODULES[1:])
    assert status == 1 and "src/top has no static library" in line
