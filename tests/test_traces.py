"""The trace formats that `larder sim` and `larder mrc` read, and what they say about bad ones."""

import gzip
import json
import lzma
import random
import re
import struct
import subprocess
from datetime import datetime

import pytest

pytestmark = pytest.mark.memory

KEYS = random.Random(1).choices(range(1, 200), k=6000)
REQUESTS = [(time, key, 1000 + key * 37) for time, key in enumerate(KEYS)]


def text(header, row):
    return header + "".join(row.format(time=t, key=k, size=s) for t, k, s in REQUESTS)


def zstd(data):
    return subprocess.run(["zstd", "-c"], input=data, capture_output=True, check=True).stdout


CSV = text("time,key,size\n", "{time},{key},{size}\n").encode()
ORACLE = b"".join(struct.pack("<IQIq", *request, -1) for request in REQUESTS)
FORMS = {
    "oracleGeneral": ORACLE,
    "webcachesim": text("", "{time} {key} {size}\n").encode(),
    "no header": text("", "{time},{key},{size}\n").encode(),
    "no time": text("key,size\n", "{key},{size}\n").encode(),
    "no last newline": CSV.rstrip(),
    "tsv": text("Size\tNote\tKEY\tTime\n", "{size}\ta, b\t{key}\t{time}\n").encode(),
    "paths": text("time,path,bytes\n", '{time}.5,"/a,""b""\n{key}",{size}\n').encode(),
    "dates": text("time,key,size\n", "2024-01-31T12:00:00Z,{key},{size}\n").encode(),
    "comments": text("# notes\ntime,key,size\n", "{time},{key},{size}\n\n# more\n").encode(),
    "spreadsheet": text('Title\r\n\r\n"Time","Key","Size"\r\n',
                        '{time},"{key}","{size:,}"\r\n').encode("utf-8-sig"),
    "semicolons": text("time;key;size\r\n", "{time},25;{key};{size},00\r\n").encode(),
    "utf-16": CSV.decode().encode("utf-16"),
}
COMPRESSORS = {"gzip": gzip.compress, "xz": lzma.compress, "zstd": zstd}


@pytest.fixture
def run(cli, tmp_path):
    def on(data, command="sim", **options):
        path = tmp_path / "trace"
        path.write_bytes(data)
        arguments = ["--policy", "lru", "--size", "30%"] if command == "sim" else []
        return cli(command, path, "--json", *arguments, **options)
    return on


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(run, form):
    result = json.loads(run(FORMS[form]).stdout)
    assert result[0]["requests"] == len(REQUESTS)
    assert result == json.loads(run(CSV).stdout)


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression(run, name):
    compress = COMPRESSORS[name]
    expected = run(CSV).stdout
    assert run(compress(CSV)).stdout == expected
    assert run(compress(ORACLE)).stdout == expected
    assert run(compress(CSV[:5000]) + compress(CSV[5000:])).stdout == expected
    assert f"its {name} data is cut short" in run(compress(CSV)[:-20], status=1).stderr


@pytest.mark.parametrize("data", [CSV, ORACLE, gzip.compress(CSV)], ids=["csv", "oracle", "gzip"])
def test_stdin(cli, run, data):
    piped = {"input": data, "text": False, "errors": None}
    assert cli("mrc", "-", "--json", **piped).stdout.decode() == run(CSV, "mrc").stdout
    simulated = cli("sim", "-", "--json", "--policy", "lru", "--size", "30%", **piped)
    assert simulated.stdout.decode() == run(CSV).stdout


@pytest.mark.parametrize("command", ["sim", "mrc"])
@pytest.mark.parametrize("line, cause", [
    (b"1,a", "the size is missing"),
    (b"1,,5", "the key is missing"),
    (b"1,a,many", "'many' is not a whole number"),
    (b"1,a,-5", "'-5' is not a whole number"),
    (b"1,a,1e30", "is not below 256 TiB"),
    (b"noon,a,5", "the time 'noon'"),
    (b"#DIV/0!,a,5", "the time '#DIV/0!'"),
    (b"1,a,b,5", "there are 4 fields, not 3"),
    (b'1,"a,5', "quote"),
    (b"1,a\0,5", "NUL"),
    pytest.param(b"1," + b"a" * 100_000 + b",5", "32 KiB or longer", id="long"),
])
def test_a_bad_line_is_named_by_its_number(run, command, line, cause):
    result = run(CSV + line + b"\n2,b,5\n", command, status=1)
    assert f"line {len(REQUESTS) + 2}: " in result.stderr and cause in result.stderr
    assert result.stdout == ""


@pytest.mark.parametrize("data, cause", [
    (b"", "holds no requests"),
    (b"time,key,size\n", "holds no requests"),
    (b"time,key\n1,2\n", "line 1: the header lacks a key or a size"),
    (b"key,size,Size\n1,2,3\n", "line 1: two columns have the same name"),
    (b"Dear reader,\nhello\n", "line 1: this is neither a header nor a request"),
    (ORACLE[:60], "record 3: the file ends inside"),
], ids=range(6))
def test_a_file_that_is_no_trace(run, data, cause):
    assert cause in run(data, status=1).stderr


def test_a_file_that_cannot_be_read(cli, tmp_path):
    assert "No such file" in cli("sim", tmp_path / "absent", status=1).stderr
    assert "Is a directory" in cli("mrc", tmp_path, status=1).stderr


@pytest.fixture
def times(cli, tmp_path):
    """times(header, stamps) gives the times that a script sees in that trace, and the log."""
    script = tmp_path / "times.lua"
    script.write_text("function value() return 0 end seen = 0 function load()\n"
                      "  while seen < timeseries():size() do\n"
                      "    seen = seen + 1 print(math.floor(timeseries():get(seen) + 0.5))\n"
                      "  end\nend\n")

    def run(header, stamps, status=0):
        path = tmp_path / "trace.csv"
        path.write_text(f"{header}\tkey\tsize\n" + "".join(f"{when}\ta\t1\n" for when in stamps))
        messages = cli("sim", path, "--size=1M", "--policy=lru", f"--set=policy.script={script}",
                       status=status).stderr
        return [int(time) for time in re.findall(r"script: (\d+)", messages)], messages
    return run


def seconds(text):
    return int(datetime.fromisoformat(text + "+00:00").timestamp())


def test_dates_as_spreadsheets_save_them(times):
    for stamp in ["1/31/2024 15:04", "1/31/24 3:04:00 PM", "1/31/2024, 3:04:00\u202fp.m.",
                  "31/01/2024 15:04:00", "31.01.2024 15:04", "31.1.24 15:04:00,0",
                  "31-01-2024 15:04", "31.1.2024 15.04", "31-Jan-24 15:04", "2024/1/31 15:04",
                  "Wednesday, January 31, 2024 3:04 PM", "31 janv. 2024 15:04",
                  "2024-01-31 3:04:00 PM", "2024. 1. 31. 오후 3:04:00", "2024年1月31日 15:04",
                  "31/01/2024 03:04:00 p. m.",
                  "2024-01-31 15:04:00 UTC", "31/01/2024 16:04:00 +01:00"]:
        seen, messages = times("time", [stamp, "2024-01-31 15:04:05"])
        assert seen[0] == seconds("2024-01-31 15:04") and "warning" not in messages, stamp
    assert times("date\ttime", ["31.01.2024\t15:04:00", "31.01.2024\t15:04:05"])[0][0] == \
        seconds("2024-01-31 15:04")


def test_the_order_of_day_and_month_is_found_or_named(times):
    early = ["01/02/2024 00:00"] * 5000
    assert times("time", [*early, "13/02/2024 00:00"])[0][0] == seconds("2024-02-01 00:00")
    seen, messages = times("time", [*early, "01/13/2024 00:00"])
    assert seen[0] == seconds("2024-01-02 00:00") and "ambiguous" not in messages

    unclear = ["01/02/2024", "01/03/2024"]
    seen, messages = times("time", unclear)
    assert seen[0] == seconds("2024-01-02 00:00")
    assert "line 2: the date '01/02/2024' is ambiguous" in messages
    seen, messages = times("time_dmy", unclear)
    assert seen[0] == seconds("2024-02-01 00:00") and "ambiguous" not in messages
    assert "line 3" in times("time", ["13/01/2024", "01/13/2024"], status=1)[1]
    assert "has no date" in times("time", ["04:05.2"], status=1)[1]


def test_a_spreadsheets_days_are_named(times):
    days = ["45322.5", "45322.62778"]
    for first in "45322.5", "45322.62", '"45322,62"', "45322", "45322.100":
        assert "time_days" in times("time", [first, "45323"])[1], first
    assert "time_days" not in times("time", ["7", "45322"])[1]
    assert times("time_days", days)[0][0] == seconds("2024-01-31 12:00")
