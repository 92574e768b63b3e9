"""The trace formats that `larder sim` and `larder mrc` read, and what they say about bad ones."""

import gzip
import json
import lzma
import random
import struct
import subprocess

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
