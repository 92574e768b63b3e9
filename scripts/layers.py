"""Checks that the C code keeps to the modules of docs/architecture.md and to docs/locking.md."""

import argparse
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

MAX_MODULE_LINES = 7000
MAX_HEADER_LINES = 250

# For each module, the others that may include the headers in its directory internal/.
SEES_INTERNALS = {"tree": {"ops"}, "writeback": {"sender"}}

ARCHITECTURE = "docs/architecture.md"
LOCKING = "docs/locking.md"
LOCK_HEADER = "include/larder/base/lock.h"
LOCK_SOURCE = "src/base/lock.c"

COMMENT_OR_STRING = re.compile(r'''/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*\'''',
                               re.DOTALL)
INCLUDE = re.compile(r'\s*#\s*include\s*([<"])([^>"]+)[>"]')
# Destroying the mutex inside a struct lock neither makes one nor takes one.
RAW_MUTEX = re.compile(r"\b(?:pthread_mutex_(?!destroy\b)\w+|PTHREAD_\w*MUTEX_INITIALIZER\w*)")

# For each module, the modules that it may use.
Arrows = dict[str, set[str]]


class CannotCheck(Exception):
    """An input of the check is missing."""


def read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise CannotCheck(f"cannot read {path}: {error.strerror}") from error


def code_of(path: Path) -> str:
    """A C file without its comments. Line numbers do not change."""
    def drop_comment(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n") if match[0].startswith("/") else match[0]

    return COMMENT_OR_STRING.sub(drop_comment, read(path))


def read_direct_arrows(root: Path) -> Arrows:
    section = re.search(r"^## Modules\n(.*?)(?=^## |\Z)", read(root / ARCHITECTURE),
                        re.DOTALL | re.MULTILINE)
    rows = re.findall(r"^\| *`(\w+)` *\|.*\|(.*)\| *$", section[1] if section else "", re.MULTILINE)
    if not rows:
        raise CannotCheck(f"{ARCHITECTURE} has no rows '| `module` | job | uses |' "
                          "under '## Modules'")
    arrows = {module: set(re.findall(r"`(\w+)`", uses)) for module, uses in rows}
    for module, uses in arrows.items():
        if module != "base":
            uses |= {"base", "config"} - {module}
    return arrows


def follow(direct: Arrows) -> Arrows:
    """Adds the modules that each module reaches through others."""
    arrows = {module: set(uses) for module, uses in direct.items()}
    for middle in arrows:
        for uses in arrows.values():
            if middle in uses:
                uses |= arrows[middle]
    return arrows


def module_of(path: Path) -> str | None:
    """The module that owns a path, which is relative to the root."""
    match path.parts:
        case ("src", module, _, *_) | ("include", "larder", module, _, *_):
            return module
    return None


def files_of(root: Path, module: str) -> list[Path]:
    return sorted(path.relative_to(root) for top in ("src", "include/larder")
                  for path in (root / top / module).rglob("*.[ch]"))


def check_table(root: Path, arrows: Arrows) -> Iterator[str]:
    for top in ("src", "include/larder"):
        for path in sorted((root / top).iterdir()):
            if path.is_dir() and path.name not in arrows:
                yield f"{top}/{path.name}: the table of modules in {ARCHITECTURE} lacks it"
    for module, uses in arrows.items():
        if not (root / "src" / module).is_dir():
            yield f"{ARCHITECTURE}: the module {module} has no directory under src"
        if module in uses:
            yield f"{ARCHITECTURE}: the arrows lead from {module} back to itself"
        for unknown in sorted(uses - arrows.keys()):
            yield f"{ARCHITECTURE}: {module} uses {unknown}, which has no row"


def symbols_of(build: Path, module: str, option: str) -> Iterator[tuple[str, str]]:
    """The source file and the name of each global symbol that nm lists with `option`."""
    libraries = sorted((build / "src" / module).glob("*.a"))
    if not libraries:
        raise CannotCheck(f"{build}/src/{module} has no static library; build it first")
    listing = subprocess.run(["nm", "--portability", "--print-file-name", "--extern-only", option,
                              *libraries], stdout=subprocess.PIPE, text=True, check=True).stdout
    for member, symbol in re.findall(r"\[(.+)\.o\]: (\S+)", listing):
        yield f"src/{module}/{Path(member).name}", symbol


def check_calls(root: Path, build: Path, arrows: Arrows) -> Iterator[str]:
    modules = [module for module in arrows if any((root / "src" / module).rglob("*.c"))]
    owners: dict[str, set[str]] = {}
    for module in modules:
        for _, symbol in symbols_of(build, module, "--defined-only"):
            owners.setdefault(symbol, set()).add(module)
    for module in modules:
        for source, symbol in symbols_of(build, module, "--undefined-only"):
            if symbol in owners and not owners[symbol] & (arrows[module] | {module}):
                yield f"{source}: uses {symbol}, but {module} may not use {min(owners[symbol])}"


def find_header(root: Path, source: Path, bracket: str, name: str) -> Path:
    """Where the compiler would find an included header, relative to the root."""
    beside = root / source.parent / name
    found = beside if bracket == '"' and beside.exists() else root / "include" / name
    return Path(os.path.relpath(found, root))


def check_includes(root: Path, module: str, uses: set[str]) -> Iterator[str]:
    for source in files_of(root, module):
        for number, line in enumerate(code_of(root / source).split("\n"), 1):
            if not (include := INCLUDE.match(line)):
                continue
            header = find_header(root, source, include[1], include[2])
            owner = module_of(header)
            if owner in (None, module):
                continue
            is_internal = header.parent.name == "internal"
            if header.parts[0] == "src" or (
                    is_internal and module not in SEES_INTERNALS.get(owner or "", ())):
                yield f"{source}:{number}: {module} includes {header}, a private header of {owner}"
            elif owner not in uses:
                yield f"{source}:{number}: includes {header}, but {module} may not use {owner}"


def check_sizes(root: Path, module: str) -> Iterator[str]:
    lengths = {path: read(root / path).count("\n") for path in files_of(root, module)}
    if (total := sum(lengths.values())) > MAX_MODULE_LINES:
        yield f"src/{module}: {module} has {total} lines, more than {MAX_MODULE_LINES}; split it"
    for path, length in lengths.items():
        if path.parts[0] == "src" and path.suffix == ".h" and length > MAX_HEADER_LINES:
            yield f"{path}: has {length} lines, more than {MAX_HEADER_LINES}; split it"


def check_mutexes(root: Path, module: str) -> Iterator[str]:
    for source in files_of(root, module):
        if str(source) in (LOCK_HEADER, LOCK_SOURCE):
            continue
        for number, line in enumerate(code_of(root / source).split("\n"), 1):
            if raw := RAW_MUTEX.search(line):
                yield f"{source}:{number}: {module} uses {raw[0]}; use struct lock from base"


def check_ranks(root: Path) -> Iterator[str]:
    enum = re.search(r"enum lock_rank \{(.*?)\}", code_of(root / LOCK_HEADER), re.DOTALL)
    if not enum:
        raise CannotCheck(f"{LOCK_HEADER} has no enum lock_rank")
    ranks = [rank for rank in re.findall(r"\bLOCK_\w+", enum[1]) if rank != "LOCK_RANKS"]
    rows = re.findall(r"^\| `(LOCK_\w+)` \|", read(root / LOCKING), re.MULTILINE)
    for rank in ranks:
        if rank not in rows:
            yield f"{LOCKING}: the table lacks {rank}, which is in {LOCK_HEADER}"
    for row in rows:
        if row not in ranks:
            yield f"{LOCKING}: the table has {row}, which is not in {LOCK_HEADER}"
    documented = [row for row in dict.fromkeys(rows) if row in ranks]
    for row, rank in zip(documented, (rank for rank in ranks if rank in rows)):
        if row != rank:
            yield f"{LOCKING}: the table has {row} before {rank}, unlike {LOCK_HEADER}"
            break


def check(root: Path, build: Path) -> Iterator[str]:
    """Each breach of the rules, as a line for a person."""
    try:
        arrows = follow(read_direct_arrows(root))
        yield from check_table(root, arrows)
        for module, uses in arrows.items():
            yield from check_includes(root, module, uses)
            yield from check_sizes(root, module)
            yield from check_mutexes(root, module)
        yield from check_calls(root, build, arrows)
        yield from check_ranks(root)
    except CannotCheck as error:
        yield str(error)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the source tree")
    parser.add_argument("build", type=Path, help="a build directory with the modules' libraries")
    arguments = parser.parse_args()
    breaches = list(check(arguments.root.resolve(), arguments.build))
    for breach in breaches:
        print(breach, file=sys.stderr)
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
