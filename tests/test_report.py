"""larder report: what the page says, and how a browser shows it."""

import gzip
import html
import json
import os
import random
import re
import struct
import subprocess

import pytest

HOSTILE = '</td><script>alert("x")</script><img src=x> & ' + "long" * 40
SECTIONS = ["advice", "curves", "policies", "time", "fans", "files"]


def section(page, name):
    return re.search(f'<section id="{name}">(.*?)</section>', page, re.S)[1]


def text_of(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


def rows_of(page, name):
    rows = re.findall("<tr[^>]*>(<td.*?)</tr>", section(page, name), re.S)
    return [[text_of(cell) for cell in re.findall("<td[^>]*>(.*?)</td>", row, re.S)]
            for row in rows]


@pytest.fixture
def report(cli, tmp_path):
    def run(*arguments, **options):
        cli("report", "-o", tmp_path / "report.html", *arguments, **options)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert not re.search(r"(?i)\b(nan|inf)\b", page)
        return page
    return run


@pytest.fixture
def trace(tmp_path):
    """Three working sets in turn. One file is too large for a cache of 1M, and misses 30 times."""
    generator = random.Random(1)
    quoted = '"' + HOSTILE.replace('"', '""') + '"'
    lines = ["time,path,size"]
    for number in range(3000):
        name = f"set{number // 1000}/{generator.randrange(100)}"
        file = f"{name},16K" if number % 100 else f"{quoted},4M"
        lines.append(f"{1700000000 + number},{file}")
    (tmp_path / "trace.csv").write_text("\n".join(lines))
    return tmp_path / "trace.csv"


@pytest.mark.core
def test_the_page_agrees_with_advise_and_sim(cli, report, trace):
    page = report("--size=1M", trace, env=os.environ | {"TZ": "UTC"})
    advice = json.loads(cli("advise", "--json", "--trace", "--size=1M", trace).stdout)
    [run] = json.loads(cli("sim", "--json", "--size=1M", trace).stdout)

    assert re.findall('<section id="(.*?)"', page) == SECTIONS
    assert f"from {advice['now']['hit_ratio']:.1%} to {advice['enough']['hit_ratio']:.1%}" \
        in text_of(section(page, "advice"))
    assert [[row[0].split()[0], row[2]] for row in rows_of(page, "policies")] == \
        [[policy["policy"], f"{policy['hit_ratio']:.1%}"] for policy in advice["policies"]]
    assert f"{3000 - run['misses']:,} hits {run['misses']:,} misses" in text_of(page)
    assert "2023-11-14 22:13:20 +0000" in section(page, "time")
    assert [row[3] for row in rows_of(page, "fans")] == ["101"] * 3
    assert rows_of(page, "files")[0] == [HOSTILE, "4.0 MiB", "30", "30", "1.6 s"]

    [x] = re.findall(r'class="marker"><line x1="(.*?)%".*now, 1.0 MiB', section(page, "curves"))
    [y] = re.findall(f'<circle class="blue" cx="{x}%" cy="(.*?)%"', section(page, "curves"))
    assert float(y) == pytest.approx(100 * advice["now"]["hit_ratio"], abs=0.01)


def test_the_time_saved_and_the_hits_by_files_and_by_bytes(report):
    """A miss takes 10 ms, and then 1 s for the large file."""
    page = report("--size=1G", "-", input="key,size\n" + "large,100000000\n" * 2 + "small,0\n" * 8)
    figures = re.findall("<b>(.*?)</b>", re.search("<header>(.*)</header>", page, re.S)[1])
    assert figures == ["1.1 s", "1.0 s", "80.0%", "50.0%"]
    assert {"line blue", "line orange"} <= set(re.findall('class="(.*?)"', section(page, "curves")))


def test_one_of_a_thing_is_singular(report):
    text = text_of(report("-", input="key,size\na,1\n"))
    assert "1 open of 1 file," in text and "1 misses" not in text


@pytest.mark.core
def test_a_mount_shows_what_really_happened(cli, report, larder, origin):
    assert "too little history" in report(larder.mountpoint)

    odd = os.fsdecode(b"<b>\xff\n")
    (origin / "in").mkdir()
    for name, size in ("in/large", 900_000), (odd, 500_000), ("gone", 100_000), ("small", 10):
        (origin / name).write_bytes(bytes(size))
        larder.fetch(name)
    (larder / "in").rename(larder / "moved")
    (larder / "gone").unlink()
    for _ in range(120):
        (larder / "small").read_bytes()

    page = report(larder.mountpoint)
    assert "The cache is large enough" in section(page, "advice")
    assert re.search(r"{hits} hits? {misses} miss".format(**larder.stats()), text_of(page))
    assert [row[0] for row in rows_of(page, "files")] == \
        ["moved/large", r"<b>\xff\x0a", "a file that is gone", "small"]
    result = cli("report", "-o", "-", "--size=1G", larder.mountpoint, status=2)
    assert "its own settings" in result.stderr


@pytest.mark.core
@pytest.mark.parametrize("contents, costliest", [
    (b"key,size\nonly,0\n", "only"),
    (b"key,size\n" + b"a,0\nb,0\n" * 200, "a"),
    (b"9000000000 a 1\n0 b 200T\n5 a 1\n", "b"),
    (gzip.compress("key\tsize\r\né\t5\r\n".encode("utf-16")), "é"),
    (struct.pack("<IQIq", 1, 77, 4096, -1) * 3, "77"),
], ids=["one", "empty files", "unordered", "compressed", "oracleGeneral"])
def test_odd_traces_are_drawn(report, tmp_path, contents, costliest):
    (tmp_path / "trace").write_bytes(contents)
    page = report(tmp_path / "trace")
    assert "is taken to hold" in page and "<path" in section(page, "curves")
    assert rows_of(page, "files")[0][0] == costliest


def test_a_pipe_in_and_a_pipe_out(cli, trace):
    page = cli("report", "-o", "-", "-", input=trace.read_text()).stdout
    assert rows_of(page, "files")[0][0] == "file 1, by first open"


def test_mistakes_lose_nothing(cli, tmp_path, trace):
    old, bad, contents = tmp_path / "old.html", tmp_path / "bad.csv", trace.read_bytes()
    old.write_text("old")
    bad.write_text("key,size\na,many\n")
    assert "-o FILE.html is missing" in cli("report", trace, status=2).stderr
    assert "overwrite the trace" in cli("report", "-o", trace, trace, status=2).stderr
    assert "line 2" in cli("report", "-o", old, bad, status=1).stderr
    assert "No such file" in cli("report", "-o", old, tmp_path / "absent", status=1).stderr
    assert "not a larder mount" in cli("report", "-o", old, tmp_path, status=1).stderr
    assert "No space" in cli("report", "-o", "/dev/full", trace, status=1).stderr
    assert old.read_text() == "old" and trace.read_bytes() == contents


# A frame's colour scheme is what the page inside it takes for the user's preference.
FRAME = '<iframe style="width:{}px;color-scheme:{}" srcdoc="{}"></iframe>'
MEASURE = """<script>
function measure({contentDocument: page, contentWindow: view}) {
  const all = selector => [...page.querySelectorAll(selector)].filter(element =>
    !element.closest(".wide") || view.getComputedStyle(element.closest(".wide")).display != "none");
  const box = element => element.getBoundingClientRect();
  const width = page.documentElement.clientWidth;
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom
                            && b.top < a.bottom;
  return {
    paper: view.getComputedStyle(page.body).backgroundColor,
    inks: all("p, td, th, small").map(element => view.getComputedStyle(element).color)
          .concat(all("text").map(element => view.getComputedStyle(element).fill)),
    outside: all("body *").filter(element => box(element).left < 0 || box(element).right > width)
             .map(element => element.outerHTML),
    collisions: all("text").filter(a => all("text").some(b => a != b && overlap(box(a), box(b))))
                .map(element => element.textContent),
    smallest_label: Math.min(...all("text").map(element => box(element).height)),
    path_widths: all("path").map(element => box(element).width / width),
    active: all("script, link, [src], [href]").length,
    costliest: page.querySelector("td.name").textContent,
  };
}
onload = () => document.body.textContent =
  JSON.stringify([...document.querySelectorAll("iframe")].map(measure));
</script>"""


def luminance(colour):
    red, green, blue = ((int(part) / 255) ** 2.2 for part in re.findall(r"\d+", colour))
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def contrast(*colours):
    dark, light = sorted(map(luminance, colours))
    return (light + 0.05) / (dark + 0.05)


def test_it_reads_well_in_light_and_dark_and_on_a_phone(report, trace, tmp_path):
    small, vast = (html.escape(report("--size", size, trace)) for size in ("1M", "2T"))
    views = [(1200, "light", small), (1200, "dark", vast), (360, "light", vast),
             (360, "dark", small)]
    harness = tmp_path / "harness.html"
    harness.write_text('<!DOCTYPE html><meta charset="utf-8">' + MEASURE +
                       "".join(FRAME.format(*view) for view in views), encoding="utf-8")
    shown = subprocess.run(
        ["chromium", "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}/c",
         "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND",
         "--dump-dom", harness.as_uri()],
        env=os.environ | {"HOME": str(tmp_path)}, capture_output=True, text=True, check=True).stdout
    results = json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.S)[1]))

    for (_, scheme, _), seen in zip(views, results, strict=True):
        assert (luminance(seen["paper"]) < 0.5) == (scheme == "dark")
        assert min(contrast(ink, seen["paper"]) for ink in seen["inks"]) >= 4.5
        assert seen["outside"] == [] and seen["collisions"] == []
        assert seen["smallest_label"] >= 11
        assert len(seen["path_widths"]) == 3 and min(seen["path_widths"]) > 0.5
        assert seen["active"] == 0 and seen["costliest"] == HOSTILE
