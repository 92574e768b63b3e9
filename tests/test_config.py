"""The config file and --set, as `larder config` shows them."""

import configparser
import os
import re

import pytest

from rig import build

pytestmark = pytest.mark.memory

CLEAN = """\
[cache]
dir = /srv/café
size = 1.5G
high_watermark = 97%
[backing]
ttl = 5m
offline = fail
"""


def parse(output):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(output)
    return {f"{section}.{name}": value
            for section in parser.sections() for name, value in parser[section].items()}


@pytest.fixture
def load(cli, tmp_path):
    """Runs `larder config` on a file with the given text or bytes."""
    def run(contents, *arguments, **options):
        path = tmp_path / "larder.conf"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return cli("config", "-c", path, *arguments, **options)
    return run


def test_defaults(load):
    assert parse(load("").stdout).items() >= {
        "cache.dir": "", "cache.size": "auto", "cache.high_watermark": "95%",
        "cache.low_watermark": "90%", "cache.min_free": "5%, at most 10G",
        "cache.max_names": "5000000", "cache.verify": "crash", "cache.passthrough": "auto",
        "backing.ttl": "60s", "backing.timeout": "10s", "backing.offline": "serve",
        "backing.concurrency": "32", "policy.goal": "time",
        "backing.read_limit": "off", "backing.write_limit": "off",
    }.items()


def test_a_clean_file(load):
    assert parse(load(CLEAN).stdout).items() >= {
        "cache.dir": "/srv/café", "cache.size": "1536M", "cache.high_watermark": "97%",
        "backing.ttl": "5m", "backing.offline": "fail",
    }.items()


@pytest.mark.parametrize("text, value", [
    ("20M", "20M"), ("20M/s", "20M"), ("1.5 MiB/S", "1536K"), ("Off", "off")])
def test_a_rate(load, text, value):
    assert parse(load(f"[backing]\nread_limit = {text}").stdout)["backing.read_limit"] == value


def each_value(template):
    return re.sub(r"= (.*)", "= " + template, CLEAN)


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16be with a bom": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16le without": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "upper case": CLEAN.upper().replace("/SRV/CAFÉ", "/srv/café"),
    "indented": CLEAN.replace("\n", "\n \t"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0").replace("\n", "\n\u00a0"),
    "blanks in a section": CLEAN.replace("[", "[ ").replace("]", " ]"),
    "colons": CLEAN.replace(" =", ":"),
    "double quotes": each_value(r'"\1"'),
    "single quotes": each_value(r"'\1' ; it's quoted"),
    "curly quotes": each_value(r"“\1”"),
    "trailing #": CLEAN.replace("\n", "  # a = b\n"),
    "trailing ;": CLEAN.replace("\n", "\t; why\n"),
    "long comments": CLEAN.replace("\n", " # " + "x" * 100_000 + "\n;" + "y=" * 300 + "\n"),
    "long padding": CLEAN.replace(" = ", " " * 500 + "=" + " " * 500),
    "a latin-1 comment": b"# caf\xe9\n" + CLEAN.encode(),
    "full names": CLEAN.replace("[cache]\ndir", "cache.dir").replace("size", "[cache]\nsize"),
    "set twice": "[cache]\nsize = 7G\n" + CLEAN,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_reads_the_same_as_a_clean_file(load, variant):
    assert load(VARIANTS[variant]).stdout == load(CLEAN).stdout


@pytest.mark.parametrize("key, text, shown", [
    ("cache.size", "1.5 GiB", "1536M"),
    ("cache.size", "10gb", "10G"),
    ("cache.size", "1000", "1000"),
    ("cache.min_free", "2G", "2G"),
    ("cache.min_free", "0", "0"),
    ("cache.min_free", "12.5 %", "12.5%"),
    ("cache.min_free", "1%, at most 1gb", "1%, at most 1G"),
    ("cache.max_file_size", "64m", "64M"),
    ("cache.low_watermark", "80", "80%"),
    ("cache.low_watermark", "0.8", "80%"),
    ("backing.ttl", "0", "0"),
    ("backing.ttl", "90", "90s"),
    ("backing.ttl", "Forever", "forever"),
    ("backing.timeout", "0.25", "250ms"),
    ("policy.name", "ARC", "arc"),
])
def test_values(load, key, text, shown):
    output = load("", "--set", f"{key}={text}").stdout
    assert parse(output)[key] == shown
    assert load(output).stdout == output


@pytest.mark.parametrize("path", [
    "/a b", "/a #b ;c", "/a#b", "/trailing ", "/\"'quotes'\" #", "/back\\slash\\x41", "/new\nline",
    os.fsdecode(b"/\xff"), "/" + "long/" * 700,
], ids=range(9))
def test_any_path_survives_printing(load, path):
    output = load("", "--set", f"cache.dir={path}").stdout
    assert load(output).stdout == output
    printed = re.search(r"dir = (.*)", output)[1].removeprefix('"').removesuffix('"')
    assert printed.encode().decode("unicode_escape").encode("latin-1") == os.fsencode(path)


def test_paths_are_made_absolute(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")

    def directory(*arguments):
        return parse(load(*arguments, cwd="/usr").stdout)["cache.dir"]

    assert directory("[cache]\ndir = ~/ssd") == "/home/someone/ssd"
    assert directory("[cache]\ndir = ssd") == f"{tmp_path}/ssd"
    assert directory("", "--set", "cache.dir=~/ssd") == "/home/someone/ssd"
    assert directory("", "--set", "cache.dir=ssd") == "/usr/ssd"


@pytest.mark.parametrize("contents, line, advice", [
    ("[cache]\n\nszie = 1G", 3, "did you mean 'cache.size'"),
    ("[cache]\r\n\r\nttl = 5", 3, "did you mean 'backing.ttl'"),
    ("size = 1G", 1, "did you mean 'cache.size'"),
    ("[cache]\nmax-file-size = 1G", 2, "did you mean 'cache.max_file_size'"),
    ("# one\n[cahce]\nsize = 1G", 2, "did you mean [cache]"),
    ("[cache] size = 1G", 1, "on a line of its own"),
    ("[cache\nsize = 1G", 1, "[section]"),
    ("[cache]\nsize 1G\nverify = crash", 2, "name = value"),
    ("[cache]\nsize = 1,5G", 2, "such as 500M or 1.5G"),
    ("[cache]\nsize = 0", 2, "above 0"),
    ("[cache]\nsize =", 2, "cache.size"),
    ("[cache]\nsize = 99999999999T", 2, "out of range"),
    ("[cache]\nverify = alwys", 2, "did you mean 'always'"),
    ("[cache]\nhigh_watermark = 101%", 2, "out of range"),
    ("[cache]\nhigh_watermark = 1", 2, "percentage"),
    ("[cache]\nhigh_watermark = 50%\nsize = 1G", 2, "cache.low_watermark (90%) is above"),
    ("[cache]\ndir = \"/a", 2, "closing quote"),
    ("[cache]\ndir = \"/a\" b", 2, "closing quote"),
    ("[cache]\ndir = /" + "x" * 5000, 2, "under 4096 bytes"),
    ("[cache]\ndir = /a" + " " * 70_000 + "b", 2, "under 4096 bytes"),
    (b"[cache]\ndir = /caf\xe9", 2, "save the file as UTF-8"),
    ("[backing]\ntimeout = 0", 2, "from 1ms"),
    ("[backing]\nconcurrency = 0", 2, "from 1 to"),
    ("[backing]\nread_limit = 0", 2, "or off"),
    ("[backing]\nwrite_limit = 20M/h", 2, "20M/s"),
    ("[policy]\nname = lvtc\ngoal = files", 2, "lvct"),
], ids=lambda value: str(value)[:30])
def test_an_error_names_the_file_the_line_and_the_cure(load, tmp_path, contents, line, advice):
    result = load(contents, status=2)
    assert f"{tmp_path}/larder.conf:{line}: " in result.stderr
    assert advice in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize("path, cause", [
    ("/no/such.conf", "No such file"),
    ("/usr", "Is a directory"),
    ("/bin/sh", "not a text file"),
    ("/dev/zero", "is over 4 MiB"),
])
def test_a_wrong_file(cli, path, cause):
    message = cli("config", "-c", path, status=2).stderr
    assert path in message and cause in message


@pytest.mark.parametrize("setting, advice", [
    ("cache.sise=1G", "did you mean 'cache.size'"),
    ("cache.size", "KEY=VALUE"),
    ("backing.ttl=soon", "such as"),
])
def test_an_error_names_the_flag(load, setting, advice):
    message = load("", "--set", setting, status=2).stderr
    assert f"--set {setting}: " in message and advice in message


def test_flags_win_over_the_file(load):
    settings = parse(load(CLEAN, "--set", "cache.size=2G", "--set", "Cache.Size = 3G").stdout)
    assert (settings["cache.size"], settings["backing.ttl"]) == ("3G", "5m")


def test_the_users_file_is_found_unless_another_is_named(cli, load, tmp_path):
    path = tmp_path / "xdg-config" / "larder" / "larder.conf"
    path.parent.mkdir(parents=True)
    path.write_text(CLEAN)
    found = cli("config")
    assert found.stdout == load(CLEAN).stdout
    assert str(path) in found.stderr
    assert parse(load("").stdout)["cache.size"] == "auto"


def test_the_example_and_the_manual_have_every_setting(load):
    defaults = load("").stdout
    example = (build.ROOT / "conf" / "larder.conf").read_text()
    assert load(example).stdout == defaults
    assert parse(re.sub(r"(?m)^#(?=\w)", "", example)) == parse(defaults)
    manual = (build.ROOT / "docs" / "configuration.md").read_text()
    assert [key for key in parse(defaults) if f"`{key}`" not in manual] == []
