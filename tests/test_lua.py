"""policy.script, in `larder sim` and in a mount."""

import json
import random
import re

import pytest

from rig.build import ROOT
from rig.wait import wait_until
from support.cache import cached_among, wait_for_stat
from support.files import KIB, MIB, put

core = pytest.mark.core
FULL = ["--set", "cache.high_watermark=100%", "--set", "cache.low_watermark=100%"]


def one_a_second(keys):
    return [(time, key, 10) for time, key in enumerate(keys)]


def working_sets(count):
    """Of 20 files, each read five times, ten a second."""
    return [(step / 10, step // 100 * 20 + step % 20, 10) for step in range(100 * count)]


@pytest.fixture
def script(tmp_path):
    return tmp_path / "policy.lua"


@pytest.fixture
def sim(cli, tmp_path, script):
    """The result, with what the script printed in `printed` and all of stderr in `log`."""
    def run(text, requests, *options, size="1G", policy="lru"):
        script.write_text(text)
        trace = "".join(f"{time} {key} {size}\n" for time, key, size in requests)
        done = cli("sim", "-", "--json", "--policy", policy, "--size", size, *FULL,
                   "--set", f"policy.script={script}", *options, input=trace)
        [result] = json.loads(done.stdout)
        return result | {"log": done.stderr, "printed": re.findall("script: (.*)", done.stderr)}
    return run


@core
def test_what_a_script_sees(sim):
    result = sim("""
        function load() return 2 * servers[whoami].cachesize end
        function when()
          local me, series = server[whoami], timeseries()
          print(larder.now(), me.cachesize, me.cachebytes, me.capacity, me.hitratio, me.load,
                me.cpu, me.memory, series:size(), series:get(series:size()))
        end""", [(5, "z", 10), (5.5, "a", 30), (6.25, "z", 10), (6.5, "a", 30), (7, "b", 1)],
                 size="1K")
    assert result["printed"] == ["5.0 0 0 1024 0.0 0 0.0 0.0 0 nil",
                                 "6.0 2 40 1024 0.0 4 0.0 0.0 2 5.5 2",
                                 "7.0 2 40 1024 0.5 4 0.0 0.0 4 6.5 2"]


@core
def test_fans_and_the_curve(sim):
    result = sim("""
        function when()
          if larder.now() ~= 30 then return end
          local fans = larder.fans()
          print(#fans, fans[2].start, fans[2]["end"], fans[2].files, fans[2].bytes)
          print(("%.1f %.1f %.1f %.1f"):format(larder.mrc(0), larder.mrc(100), larder.mrc(1e9)))
        end""", working_sets(3) + [(30, 0, 10)])
    assert result["printed"] == ["3 10.0 19.9 20 200", "1.0 1.0 0.2 0.2"]


@core
def test_the_series_holds_the_last_100000(sim):
    requests = [(0, key, 1) for key in range(100_005)] + [(1, 0, 1)]
    result = sim("function when() print(timeseries():size(), timeseries():get(1)) end", requests)
    assert result["printed"][-1] == "100000 0.0 6"


@core
@pytest.mark.parametrize("answer, left", [
    ("3", 7), ("2.9", 8), ("25, 'bytes'", 7), ("2, 'files'", 8), ("math.huge", 0), ("0", 10),
    ("-5", 10), ("-5, 'bytes'", 10), ("nil", 10),
])
def test_howmuch(sim, answer, left):
    result = sim(f"""
        function when() print(servers[whoami].cachesize) return larder.now() == 1 end
        function howmuch() return {answer} end""",
                 [(0, key, 10) for key in range(10)] + [(2, 0, 10)], policy="fifo")
    assert (result["printed"], result["script_errors"]) == (["0", "10", str(left)], 0)


@core
@pytest.mark.parametrize("value, policy", [("file.last", "lru"), ("-file.size", "ms")])
def test_value_orders_a_cleanup_as_a_policy_would(sim, value, policy):
    draw = random.Random(1)
    keys = [int(200 * draw.random() ** 2) for _ in range(1000)]
    requests = [(time, key, 100 + key * 37 % 200) for time, key in enumerate(keys)]
    scripted = sim(f"function value(file) return {value} end", requests, size="20%", policy="fifo")
    assert scripted["misses"] == sim("", requests, size="20%", policy=policy)["misses"]
    assert scripted["misses"] != sim("", requests, size="20%", policy="fifo")["misses"]


@core
def test_the_papers_way_of_writing_a_policy(sim):
    """Globals for scratch, both spellings, and a count that is handed on through the state."""
    result = sim("""
        function when()
          d = timeseries()
          ts, newest = d:get(d:size())
          lowest = newest
          for i = d:size(), math.max(d:size() - 19, 1), -1 do
            ts, id = d:get(i)
            if id < lowest then lowest = id end
          end
          if d:size() < 20 then return false end
          WRState(server[whoami]['cachesize'] - (newest - lowest + 20))
          return RDState() == RDstate()
        end
        function howmuch() return RDstate() end""", working_sets(20))
    assert (result["misses"], result["script_errors"]) == (400, 0)
    assert result["peak_cached_bytes"] <= 600


def example(name):
    return (ROOT / "conf/policies" / f"{name}.lua").read_text()


@core
def test_the_example_cap(sim):
    result = sim(example("cap"), [(key // 100, key, 1) for key in range(3000)])
    assert result["peak_cached_bytes"] == 1100


@core
def test_the_example_absorb(sim):
    result = sim(example("absorb"), [(key // 100, key, 1) for key in range(30000)])
    assert result["peak_cached_bytes"] == 10100
    assert result["mean_cached_bytes"] == pytest.approx((5050 * 10100 + 1050 * 19900) / 30000, 0.01)


@core
def test_the_example_fans(sim):
    result = sim(example("fans"), working_sets(10), policy="lfu")
    assert (result["misses"], result["peak_cached_bytes"]) == (200, 600)


@core
def test_the_example_age(sim):
    warm = [(time, "warm", 1) for time in range(0, 4000, 1000)]
    requests = [(0, "old", 1), *warm, (4000, "warm", 1), (4000, "old", 1)]
    assert sim(example("age"), requests, policy="fifo")["misses"] == 3


@core
@pytest.mark.parametrize("body, message", [
    ("error('boom')", "policy.lua:1: boom"), ("error({})", "no message"),
    ("return 'many'", "not a string"), ("return 0/0", "NaN"), ("return 1, 'blocks'", '"bytes"'),
    ("WRstate({})", "number or boolean"),
    ("('x'):gsub('x', howmuch)", "C stack overflow"),
])
def test_a_failure_is_counted_and_logged_once(sim, body, message):
    result = sim(f"function howmuch() {body} end", one_a_second([1, 2, 1, 3, 1]), size="20")
    assert (result["misses"], result["peak_cached_bytes"]) == (3, 20)
    assert result["script_errors"] == 5
    [line] = result["log"].splitlines()
    assert "howmuch()" in line and re.search(message, line)


@core
def test_a_failing_value_leaves_the_order_to_the_policy(sim):
    result = sim("function value(file) end", one_a_second([1, 2, 1, 3, 1]), size="20")
    assert (result["misses"], result["script_errors"]) == (3, 1)


@core
def test_a_script_can_reach_nothing_outside(sim):
    result = sim("print(io, os, package, debug, coroutine, require, load, loadfile, dofile)\n"
                 "for i = 1, 1000 do print(i) end", one_a_second([1, 2]))
    assert result["printed"][0] == " ".join(["nil"] * 9)
    assert len(result["printed"]) == 50


SPIN = "function() while true do end end"
RUNAWAYS = {
    "loop": f"while true do pcall({SPIN}) end",
    "finalizer": f"setmetatable({{}}, {{__gc = {SPIN}}}) collectgarbage()",
    "handler": f"xpcall(error, {SPIN})",
    "pattern": "('a'):rep(100):find(('a*'):rep(30) .. 'b')",
    "library": "table.move({}, 1, 1 << 60, 2)",
    "allocating": "while true do larder.fans() end",
    "one string": "local s = ('x'):rep(65 << 20)",
    "many tables": "local t while true do t = {t} end",
}


# Not core: ThreadSanitizer holds a signal back for as long as Lua's own code is running.
@pytest.mark.parametrize("name", RUNAWAYS)
def test_a_runaway_is_stopped(sim, name):
    result = sim(f"function when() local _ = 0; {RUNAWAYS[name]} end", one_a_second([1, 2, 1]))
    assert (result["misses"], result["script_errors"]) == (2, 1)
    assert ("64 MiB" if name in ("one string", "many tables") else "a second") in result["log"]


@core
def test_no_finalizer_runs_at_the_end(sim):
    result = sim(f"kept = setmetatable({{}}, {{__gc = {SPIN}}})", one_a_second([1, 2]))
    assert result["script_errors"] == 0


@core
@pytest.mark.parametrize("contents, message", [
    (b"#!/usr/bin/lua\r\n\r\nif x > 100K then end", "policy.lua:3:"), (b"\x1bLuaT", "binary"),
    (b"-" * (64 * KIB + 1), "64 KiB"), (None, "No such file"),
], ids=["syntax", "bytecode", "long", "missing"])
def test_a_bad_script_is_refused_at_mount(cli, tmp_path, origin, script, contents, message):
    if contents:
        script.write_bytes(contents)
    (tmp_path / "front").mkdir()
    said = cli("mount", "--set", f"policy.script={script}", origin, tmp_path / "front", status=2)
    assert message in said.stderr and str(script) in said.stderr


@pytest.fixture
def scripted(mount, script):
    def start(text, **settings):
        script.write_text(text)
        return mount(policy_script=script, policy_name="lru", prefetch_mode="off", **settings)
    return start


def fill(larder, origin, count, size=4 * KIB):
    names = [str(number) for number in range(count)]
    for name in names:
        contents = put(origin / name, size)
        assert (larder / name).read_bytes() == contents
    return names


@core
def test_a_script_reloads_live(scripted, script, origin, cli):
    cap = "function howmuch() return servers[whoami].cachesize - %d end"
    larder = scripted(cap % 5)
    names = fill(larder, origin, 8)
    wait_until(lambda: cached_among(larder, names) == names[3:], "five files are left")

    script.write_text("\nfunction (")
    assert "policy.lua:2:" in cli("reload", larder.mountpoint, status=2).stderr
    script.write_text(cap % 2 + " function value(file) return -file.number end")
    cli("reload", larder.mountpoint)
    wait_until(lambda: cached_among(larder, names) == names[3:5], "two files are left")
    assert larder.stats()["script_errors"] == 0


@core
def test_state_lasts_across_remounts(scripted):
    larder = scripted("""
        local me = servers[whoami]
        assert(me.memory > 0 and me.memory < 1 and me.cpu > 0 and me.cpu <= 1)
        print("was", RDstate()) WRstate(RDstate() + 1.5)""")
    larder.wait_logged("was 0\n")
    larder.remount()
    larder.wait_logged("was 1.5\n")


@core
def test_an_open_file_stays_whatever_a_script_says(scripted, origin):
    larder = scripted("function howmuch() return math.huge end")
    put(origin / "open", KIB)
    with open(larder / "open", "rb") as file:
        file.read()
        names = fill(larder, origin, 3)
        wait_until(lambda: cached_among(larder, ["open", *names]) == ["open"], "the rest are gone")


@core
def test_value_orders_a_mounts_cleanups(scripted, origin):
    larder = scripted("function value(file) return -file.number end print('up')", cache_size="4M")
    larder.wait_logged("script: up")
    names = fill(larder, origin, 12, 512 * KIB)
    wait_for_stat(larder, "evictions", lambda count: count >= 4)
    assert cached_among(larder, names[:4])  # lru would have taken these first


def test_value_orders_the_first_cleanup_of_a_mount(scripted, origin):
    larder = scripted("function value(file) return -file.size end", cache_size="16M")
    names = fill(larder, origin, 4, 256 * KIB)
    put(origin / "large", 4 * MIB)
    for name in [*names, "large"]:
        larder.fetch(name)
    larder.settings["cache.size"] = "4600K"
    larder.remount()
    wait_for_stat(larder, "evictions", lambda count: count > 0)
    assert cached_among(larder, [*names, "large"]) == names


def test_a_mount_outlives_a_runaway(scripted, script, origin, cli):
    larder = scripted(f"when = {SPIN}", cache_size="4M")
    fill(larder, origin, 12, MIB)
    wait_for_stat(larder, "script_errors", lambda count: count == 1)
    assert larder.stats()["cached_bytes"] <= 4 * MIB and larder.stats()["evictions"] > 0
    larder.wait_logged("more than a second")
    assert larder.log().count("more than a second") == 1

    script.write_text("function howmuch() return math.huge end")
    cli("reload", larder.mountpoint)
    wait_for_stat(larder, "cached_files", lambda count: count == 0)
