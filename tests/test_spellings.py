"""Settings and mount options as people type them: understood, warned of, or refused."""

import json
import os
import re

import pytest

from rig.wait import wait_until
from support.cache import cached_among
from support.disks import tmpfs
from support.files import KIB, MIB, put

pytestmark = pytest.mark.memory


@pytest.fixture
def load(cli, tmp_path, monkeypatch):
    """load("cache.size = 1G") gives the first line's setting as printed, and the messages."""
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("AMOUNT", "7G")
    for name in "USER", "NOPE", "RECYCLE":
        monkeypatch.delenv(name, raising=False)

    def run(text, *flags, status=0):
        path = tmp_path / "larder.conf"
        path.write_text(text + "\n")
        result = cli("config", "-c", path, *flags, status=status)
        if status:
            return result.stderr
        path.write_text(result.stdout)
        assert cli("config", "-c", path).stdout == result.stdout, text
        section, name = text.split()[0].rsplit(".", 1)
        shown = re.search(rf"\[{section}\]\n(?:.+\n)*?{name} = (.*)", result.stdout)[1]
        return shown.strip('"'), result.stderr
    return run


UNDERSTOOD = {
    "cache.dir = $HOME/cache": "/home/someone/cache",
    "cache.dir = '/tmp/${USER}-$UID'": "/tmp/root-0",
    "cache.dir = ${NOPE:-$HOME}/c": "/home/someone/c",
    "cache.dir = /mnt/c$/$$HOME": "/mnt/c$$/$$HOME",
    "cache.dir = auto": "",
    "policy.script = none": "",
    "cache.size = $AMOUNT": "7G",
    "cache.size = 50 %": "50%",
    "cache.size = 50%, at most 2 gigabytes": "50%, at most 2G",
    "cache.size = 1073741824": "1G",
    "cache.size = default": "auto",
    "cache.max_file_size = 10%": "10%",
    "cache.max_file_size = unlimited": "auto",
    "write.max_pending = 25%": "25%",
    "cache.min_free = none": "0",
    "series.size = off": "0",
    "cache.max_names = 2,000,000": "2000000",
    "cache.max_names = 3M": "3000000",
    "backing.ttl = 2 weeks": "14d",
    "backing.ttl = infinite": "forever",
    "backing.read_limit = 100Mbit/s": "12500000",
    "backing.read_limit = 1 Gbps": "125000000",
    "backing.read_limit = 20MBps": "20M",
    "backing.read_limit = none": "off",
    "prefetch.mode = on": "auto",
    "prefetch.mode = False": "off",
    "cache.passthrough = no": "off",
    "cache.passthrough = 1": "auto",
    "cache.verify = true": "always",
    "write.mode = write-back": "back",
    "log.level = WARN": "warning",
    "log.file = syslog": "",
    "policy.goal = latency": "time",
    "metrics.listen = off": "",
    "metrics.listen = http://127.0.0.1:9630/metrics": "127.0.0.1:9630",
    "tier.servers = none": "",
    "tier.servers = a:1; b:2\ntier.key_file = /k": "a:1, b:2",
    "tier.servers = [::1]:1,\n  b:2\ntier.key_file = /k": "[::1]:1, b:2",
    'cache.exclude = "*.tmp", "*.log" # why': "*.tmp, *.log",
    "cache.exclude = ['*.tmp', '*.log']": "*.tmp, *.log",
    "cache.exclude = [*.tmp, *.log]": "*.tmp, *.log",
    "cache.exclude = *.tmp, \\\n*.log,\n/x": "*.tmp, *.log, /x",
    "cache.exclude =\n  *.tmp\n  *.log": "*.tmp, *.log",
    "cache.exclude = *.tmp ; temporary files": "*.tmp",
    'cache.exclude = "My Documents"': "My Documents",
    "cache.exclude = *~, ~*, *.$$$, [ab]*.{c,h}": "*~, ~*, *.$$$, [ab]*.{c,h}",
    "cache.exclude = .git, .cache, **/.tmp, a(1).pdf": ".git, .cache, **/.tmp, a(1).pdf",
    "cache.exclude = a, :b": "a, :b",
    "cache.pin = ~/mnt/a, $HOME/mnt/b": "/home/someone/mnt/a, /home/someone/mnt/b",
}

# The first release took each of these without a word.
DOUBTED = {
    "cache.exclude = *.tmp *.log": ("*.tmp, *.log", "several globs"),
    'cache.exclude = "/scratch /tmp"': ("/scratch, /tmp", "several globs"),
    "cache.exclude = *.tmp;*.log; core": ("*.tmp, *.log, core", "several globs"),
    "cache.exclude = *.tmp|*.log": ("*.tmp, *.log", "several globs"),
    "cache.exclude = /My Files /tmp": ("/My Files, /tmp", "several globs"),
    "cache.exclude = *.tmp ; *.log": ("*.tmp", "taken as a comment"),
    "cache.exclude = *.tmp; temporary files": ("*.tmp", "taken as a comment"),
    "cache.exclude = *.tmp, .#*": ("*.tmp, .", "taken as a comment"),
    "cache.exclude = node_modules .git": ("node_modules .git", "one glob"),
    "cache.exclude = * copy.*": ("* copy.*", "one glob"),
    "cache.exclude = *.tmp\ncache.exclude = *.log": ("*.tmp, *.log", "joined"),
    "cache.exclude = $RECYCLE.BIN": ("$RECYCLE.BIN", "$RECYCLE is not set"),
    "cache.exclude = .tmp, .log": (".tmp, .log", "for an extension"),
    "cache.exclude = *.(tmp|log)": ("*.(tmp|log)", "in braces"),
    "cache.exclude = *.tmp and *.log": ("*.tmp, *.log", "several globs"),
    "cache.exclude = /a or /b": ("/a, /b", "several globs"),
    "cache.exclude = Tom and Jerry": ("Tom and Jerry", "one glob"),
    "cache.include = !*.tmp": ("!*.tmp", "negated"),
    "cache.include = all": ("all", "write * for every file"),
    "cache.pin = ^models": ("^models", "regular expression"),
    "cache.size = 1G\n[cache]\nsize = 2G": ("2G", "line 1 too"),
    "cache.size = 200": ("200", "no unit"),
    "cache.min_free = 5": ("5", "no unit"),
    "cache.max_file_size = 0": ("0", "none for no limit"),
    "cache.low_watermark = 0.9%": ("0.9%", "did you mean 90%"),
    "cache.dir = /ssd1,/ssd2": ("/ssd1,/ssd2", "one local path"),
    "backing.ttl = 1M": ("60s", "minutes"),
    "backing.timeout = 5000": ("5000s", "5000ms"),
    "tier.timeout = 150": ("150s", "150ms"),
    "metrics.listen = :9630": (":9630", "loopback"),
}

REFUSED = {
    "cache.dir = $NOPE/cache": "$NOPE is not set",
    "cache.dir = /tmp/$(whoami)": "only ~, $NAME",
    "cache.dir = %h/cache": "only ~, $NAME",
    "cache.dir = %LOCALAPPDATA%/cache": "only ~, $NAME",
    "cache.size = $NOPE": "$NOPE is not set",
    "cache.size = 101%": "out of range",
    "cache.size = 0%": "out of range",
    "cache.max_size = 1G": "did you mean 'cache.size'",
    "write.back = true": "did you mean 'write.mode'",
    "cache.high = 90%": "did you mean 'cache.high_watermark'",
    "cache.bad = 1": "'larder config' lists the settings",
    "cache.verify = off": "did you mean 'crash'",
    "prefetch.mode = onn": "did you mean 'auto'",
    "backing.offline = false": "did you mean 'fail'",
    "policy.name = off": "'off'; the policies are",
    "write.mode = on": "expected one of through, back",
    "backing.ttl = never": "0 to check at every open; or forever",
}


def test_what_is_clear_is_understood_in_silence(load):
    assert {text: load(text) for text in UNDERSTOOD} == \
        {text: (shown, "") for text, shown in UNDERSTOOD.items()}


def test_what_is_doubtful_is_taken_with_a_warning(load):
    for text, (expected, warning) in DOUBTED.items():
        shown, messages = load(text)
        assert shown == expected, text
        assert warning in messages and re.search(r"larder\.conf:\d: ", messages), text


def test_what_is_unclear_is_refused_with_the_cause(load):
    for text, cause in REFUSED.items():
        assert cause in load(text, status=2), text


def test_a_path_that_was_meant_otherwise_gets_a_warning(load):
    assert "only ~, $NAME" in load("cache.dir = /tmp/${USER")[1]
    assert "only ~, $NAME" in load("cache.dir = {{ home }}/c")[1]
    assert "takes a path" in load("log.file = true")[1]


def test_config_takes_the_short_forms(load):
    assert load("cache.size = 1G", "--size", "5G") == ("5G", "")
    assert load("write.mode = through", "--write-back") == ("back", "")


def test_only_a_likely_option_is_suggested(cli):
    assert "'-o ro'" in cli("mount", "--read-only", "a", "b", status=2).stderr
    assert "did you mean" not in cli("mount", "--daemon", "a", "b", status=2).stderr


def test_flags_replace_a_files_list_and_join_each_other(load):
    assert load("cache.pin = /a", "--set", "cache.pin='/b'") == ("/b", "")
    assert load("cache.pin = /a", "--set=cache.pin=/b;/c", "--set=cache.pin=/d")[0] == "/b, /c, /d"


def test_a_config_of_the_first_release_mounts_and_keeps_its_cache(tmp_path, origin, cli, cleanup):
    """That release made a directory that is really named $NOPE."""
    contents = put(origin / "file", KIB)
    point, config = tmp_path / "point", tmp_path / "larder.conf"
    point.mkdir()
    (tmp_path / "$NOPE/cache").mkdir(parents=True)
    config.write_text("\n".join(["cache.dir = $NOPE/cache", *DOUBTED]).replace(
        "cache.dir = /ssd1,/ssd2", "").replace("metrics.listen = :9630", ""))
    assert "is taken as written" in cli("mount", "-c", config, origin, point).stderr
    cleanup.callback(cli, "unmount", point)
    assert (point / "file").read_bytes() == contents
    assert (tmp_path / "$NOPE/cache/format").exists()
    assert "several globs" in cli("reload", ".", cwd=point).stderr


def test_percentages_are_of_the_disk_and_of_the_cache(tmp_path, origin, mount, cli):
    files = {"small": put(origin / "small", 3 * MIB), "large": put(origin / "large", 5 * MIB)}
    larder = mount(cache_dir=tmpfs(tmp_path / "disk", "size=80M") / "cache", start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\nsize = 50%\nmax_file_size = 10%\n")
    assert larder.start().stats()["capacity_bytes"] == 40 * MIB
    cli("warm", larder.mountpoint)
    assert cached_among(larder, files) == ["small"]
    larder.config.write_text("[cache]\nsize = 25%\n")
    cli("reload", larder.mountpoint)
    assert larder.stats()["capacity_bytes"] == 20 * MIB


def test_globs_may_start_with_the_mountpoint_or_backing(tmp_path, origin, mount, cli):
    names = ["models/a", "scratch/b", "other/c"]
    for name in names:
        put(origin / name, KIB)
    larder = mount(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text(f"[cache]\npin = {larder.mountpoint}/models/\n"
                             f"exclude = *.x, {origin}/scratch/*, *.y\n")
    cli("warm", larder.start().mountpoint)
    assert cached_among(larder, names) == ["models/a", "other/c"]

    def pinned():
        return [name for name in names if os.getxattr(larder / name, "user.larder.pinned") == b"1"]
    assert pinned() == ["models/a"]
    larder.config.write_text(f"[cache]\npin = {larder.mountpoint}\n")
    cli("reload", larder.mountpoint)
    assert pinned() == names

    (origin / larder.mountpoint.relative_to("/")).mkdir(parents=True)
    assert "taken from the mount's root" in cli("reload", larder.mountpoint).stderr


def test_globs_that_reach_the_mount_another_way(tmp_path, origin, mount, cli):
    names = ["a/file", "b/file", "c/file"]
    for name in names:
        put(origin / name, KIB)
    larder = mount(start=False)
    point = larder.mountpoint
    (tmp_path / "link").symlink_to(point)
    (tmp_path / "chain").symlink_to("link")
    (tmp_path / "deep").symlink_to(point / "c")
    (tmp_path / "loop").symlink_to("loop")
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text(f"[cache]\nexclude = {tmp_path}/link/a, {tmp_path}/loop/b\n")
    cli("warm", larder.start().mountpoint)
    assert cached_among(larder, names) == names[1:]
    larder.config.write_text(f"[cache]\npin = {tmp_path}/chain/b, {tmp_path}/deep/*, "
                             f"{point.name}/a\n")
    messages = cli("reload", point).stderr
    assert "write /c for that symlink" in messages and "did you mean '/a'" in messages
    assert [os.getxattr(larder / name, "user.larder.pinned") for name in names] == \
        [b"0", b"1", b"0"]


def test_lists_as_other_programs_write_them(origin, mount, cli):
    names = ["a", "b", "c d", "e", "f,g", "- h", "h"]
    for name in names:
        put(origin / name, KIB)
    larder = mount(prefetch_mode="off")
    point = larder.mountpoint
    lines = [f'["{point}/a", "{point}/b"]', f"file://{point}/c%20d", f" - {point}/e",
             f"{'0f' * 16}  {point}/f,g", "- h"]
    for line in lines:
        cli("warm", "--from", "-", input=line + "\n", cwd=point)
    assert cached_among(larder, names) == names[:-1]


def test_pending_names_an_outage_as_other_commands_do(line, mount, cli):
    larder = mount(line, write_mode="back", write_delay="1h")
    (larder / "file").write_text("text")
    with line.cut():
        cli("sync", "--timeout=2s", larder.mountpoint, status=None)
        wait_until(lambda: "Host is down" in cli("pending", "--json", larder.mountpoint).stdout,
                   "the send has failed")
        assert "the backing mount is down" in cli("pending", larder.mountpoint).stdout


def test_advise_doubts_a_latency_without_a_unit(cli, tmp_path):
    (tmp_path / "trace").write_text("1 a 100\n2 b 900\n3 a 100\n")
    assert "5ms" in cli("advise", "--latency", "5", tmp_path / "trace").stderr


def test_mount_options_as_people_type_them(tmp_path, origin, mount, cli):
    names = ["a.tmp", "b.log", "c.bak", "d.old", "e"]
    for name in names:
        put(origin / name, KIB)
    (tmp_path / "my.conf").write_text("[cache]\nsize = 9M\n")
    larder = mount(origin, f'cache.exclude=*.tmp,*.log, ro,cache.exclude="*.bak,d.old",'
                           f"config={tmp_path}/my.conf")
    cli("warm", larder.mountpoint)
    assert cached_among(larder, names) == ["e"]
    assert larder.stats()["capacity_bytes"] == 9 * MIB
    for flags, advice in [(["--size", "200"], "needs a unit"),
                          (["-o", "size=1G"], "did you mean 'cache.size=1G'"),
                          (["-o", "cache-dir=/x"], "did you mean 'cache.dir=/x'"),
                          (["--cache-dir", "$NOPE/x"], "$NOPE is not set")]:
        assert advice in cli("mount", *flags, origin, tmp_path / "absent", status=2).stderr


def test_commands_take_any_directory_of_the_mount(tmp_path, origin, larder, cli):
    put(origin / "d/file", KIB)
    (origin / "d/trace.csv").write_text("key,size\na,100\nb,900\na,100\n")
    for command in (["stats"], ["trace"], ["advise"], ["reload"], ["check"],
                    ["report", "-o", tmp_path / "report.html"]):
        cli(*command, ".", cwd=larder / "d")
    assert "lies inside" in cli("unmount", larder / "d", status=1).stderr
    result = cli("advise", "--json", "trace.csv", cwd=larder / "d")
    assert json.loads(result.stdout) and "assuming a cache of 100 B" in result.stderr


@pytest.mark.parametrize("script, warning", [
    ("function howMuch() return 1 end", None),
    ("function how_much() return 1 end function file_value() end", None),
    ("function value(file) return 1 end print('loaded')", None),
    ("function howmuhc() return 1 end", "did you mean howmuch()"),
    ("function howmuch() return 1 end function When() end", "did you mean when()"),
    ("howmuch = 5", "makes howmuch a number"),
    ("local function howmuch() return 1 end", "remove 'local'"),
    ("function when() return true end", "no howmuch()"),
    ("function where(file) return 'tier' end", "only with tier.servers"),
    ("return {howmuch = function() return 1 end}", "no global function"),
])
def test_a_script_that_would_do_nothing_gets_a_warning(cli, tmp_path, script, warning):
    (tmp_path / "policy.lua").write_text(script)
    messages = cli("config", f"--set=policy.script={tmp_path}/policy.lua").stderr
    assert warning in messages if warning else messages == ""


def test_sim_doubts_a_bare_size_only_if_the_trace_dwarfs_it(cli):
    assert "has no unit" in cli("sim", "-", "--size=200", input="1 a 4096\n").stderr
    assert cli("sim", "-", "--size=200", input="1 a 1\n").stderr == ""


def test_howmuch_may_be_spelt_as_in_the_paper(cli, tmp_path):
    def misses(name):
        (tmp_path / "policy.lua").write_text(f"function {name}() return 9 end")
        return json.loads(cli("sim", "-", "--json", "--size=1M", "--policy=lru",
                              f"--set=policy.script={tmp_path}/policy.lua",
                              input="1 a 1\n3 a 1\n5 a 1\n").stdout)[0]["misses"]
    assert (misses("howMuch"), misses("howmuch"), misses("other")) == (3, 3, 1)
