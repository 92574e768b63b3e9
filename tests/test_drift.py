"""--help, the man pages, the manual and the example config all tell of what the binary takes.

Completion reads the binary's own tables, so it stands for the truth here. The manual must also
agree with itself: its links resolve, and the README repeats the figures of performance.md.
"""

import re

import pytest

from rig import build

SETTING = r"[a-z]+\.[a-z_]+"


def source(name):
    return (build.ROOT / name).read_text()


def man_page(name):
    """Without its bold type and its escapes."""
    return re.sub(r"[*\\]", "", source(f"docs/man/{name}.scd"))


def long_options(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) - {"--help"}


def short_options(text):
    return set(re.findall(r"^ *(-[a-z])\b", text, re.M))


@pytest.fixture
def complete(cli):
    def run(*words):
        kind, *lines = cli("--complete", *words).stdout.splitlines()
        assert kind == "words" and lines
        return [line.split("\t")[0] for line in lines]
    return run


@pytest.fixture
def settings(complete):
    return {word.rstrip("=") for word in complete("config", "--set", "")}


def test_each_command_is_in_the_help_the_man_page_and_the_manual(cli, complete):
    commands = set(complete(""))
    assert set(re.findall(r"^  (\w+) ", cli("--help").stdout, re.M)) == commands
    assert set(re.findall(r"^## (\w+)$", man_page("larder.1"), re.M)) == commands
    synopses = re.findall(r"^larder (\w+(?: \| \w+)*)", source("docs/commands.md"), re.M)
    assert set(" | ".join(synopses).split(" | ")) == commands


def test_each_option_is_in_its_commands_help_and_man_page(cli, complete):
    for command in complete(""):
        options = set(complete(command, "--")) - {"--help"}
        text = cli(command, "--help").stdout
        section = re.search(f"^## {command}$(.*?)^#", man_page("larder.1"), re.M | re.S)[1]
        assert long_options(text) == options, command
        assert long_options(section) == options, command
        assert short_options(section) == short_options(text) - {"-c"}, command


def listed_defaults(name):
    if name.startswith("docs/man/"):
        return dict(re.findall(f"^({SETTING}) = ?(.*)$", man_page("larder.conf.5"), re.M))
    sections = re.findall(r"^\[(\w+)\]$(.*?)(?=^#?\[|\Z)", source(name), re.M | re.S)
    return {f"{section}.{key}": value for section, body in sections
            for key, value in re.findall(r"^#(\w+) = ?(.*)$", body, re.M)}


@pytest.mark.parametrize("name", ["conf/larder.conf", "docs/man/larder.conf.5"])
def test_each_setting_is_listed_with_its_default(cli, settings, name):
    listed = listed_defaults(name)
    assert set(listed) == settings
    flags = [f"--set={key}={value}" for key, value in listed.items()]
    assert cli("config", "-c", "/dev/null", *flags).stdout == \
        cli("config", "-c", "/dev/null").stdout


def test_each_setting_is_in_the_manual(settings):
    assert set(re.findall(f"^\\| `({SETTING})`", source("docs/configuration.md"), re.M)) == settings


def test_each_choice_and_policy_is_in_the_man_page(cli, settings):
    page = source("docs/man/larder.conf.5.scd").replace("\\", "")
    for key in settings:
        entry = re.search(rf"^\*{key}\* =.*?\n\n", page, re.M | re.S)[0]
        offered = cli("--complete", "config", "--set", f"{key}=").stdout.split()[1:]
        for choice in filter(None, (word.split("=")[1] for word in offered)):
            assert f"*{choice}*" in entry, key


def tables(name):
    """Yields each table of a page as a list of rows, which map a column's heading to its cell."""
    for block in re.findall(r"(?:^\|.*\n)+", source(name), re.M):
        headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]]
                              for line in block.splitlines())
        yield [dict(zip(headings, row)) for row in rows]


README_ROWS = {
    "`git status`, the first time and past the ttl": "program-git",
    "unpacking 330 files, with `--write-back`, until tar returns": "back-tar",
    "a large file, the first time": "cold-large",
    "a large cached file, from RAM (`-o ro`)": "warm-ro",
    "a large cached file, from the cache's disk (`-o ro`)": "warm-disk-ro",
    "a large cached file, from the cache's disk (writable)": "warm-disk-rw",
    "a small cached file": "warm-small",
    "one of 100,000 cached files in shuffled order (warmed from a local directory)": "hits-many",
    "`find`, the first time and past the ttl": "program-find",
    "`g++ -E`, the first time and past the ttl": "program-g++",
    "`grep -r`, the first time and again": "work-grep",
}


def test_the_readme_has_the_figures_of_the_performance_page():
    measured = {row["row"].strip("`"): row for table in tables("docs/performance.md")
                for row in table if "row" in row}
    shown = {row.pop(""): row for row in next(tables("README.md"))}
    assert set(shown) == set(README_ROWS)
    for label, cells in shown.items():
        row = measured[README_ROWS[label]]
        unit = row["case"].split("; ")[-1] if "case" in row else "s"
        for peer, cell in cells.items():
            expected = f"{row[peer].replace(' / ', ' and ')} {unit}" if peer in row else ""
            assert cell == expected, (label, peer)


def pages():
    return sorted((build.ROOT / "docs").rglob("*.md"))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def relative_links(page):
    """Yields the path and the anchor of each link. The anchor may be empty."""
    for target in re.findall(r"\]\(([^)]+)\)", prose(page)):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield (page.parent / path if path else page).resolve(), anchor


def anchors(page):
    """The anchors that GitHub makes of the page's headings."""
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)$", prose(page), re.M)}


def test_the_readme_links_to_every_page():
    linked = {path for path, _ in relative_links(build.ROOT / "README.md")}
    assert pages()
    assert [page.name for page in pages() if page.resolve() not in linked] == []


def test_every_relative_link_resolves():
    broken = [(page.name, path.name, anchor) for page in [build.ROOT / "README.md", *pages()]
              for path, anchor in relative_links(page)
              if not path.exists() or (anchor and anchor not in anchors(path))]
    assert broken == []
