"""What meson installs, and a build without the optional parts."""

import json
import re
import subprocess

import pytest

from rig import build

MINIMAL = build.BUILD / "tests" / "larder-minimal"
OPTIONAL_LIBRARIES = "lua|memcached|sodium|microhttpd|systemd|inih"


def run(*command, status=0):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def test_meson_can_leave_out_every_optional_part(tmp_path):
    """larder-minimal is made of the files that such a build compiles, and so stands for it."""
    run("meson", "setup", "-Dauto_features=disabled", tmp_path / "build", build.ROOT)
    rules = (tmp_path / "build" / "build.ninja").read_text()
    assert re.findall(f"(?:-l|/lib)(?:{OPTIONAL_LIBRARIES})", rules) == []

    def sources(directory, target):
        commands = json.loads((directory / "compile_commands.json").read_text())
        return {(directory / entry["file"]).resolve() for entry in commands
                if re.match(target, entry["output"])}
    assert sources(tmp_path / "build", "src/") - sources(build.BUILD, "src/") == \
        sources(build.BUILD, "tests/larder-minimal")
    assert re.findall(OPTIONAL_LIBRARIES, run("readelf", "--dynamic", MINIMAL).stdout) == []


def test_a_larder_without_the_optional_parts_serves(origin, mount):
    (origin / "file").write_text("contents")
    larder = mount(start=False)
    larder.binary = MINIMAL
    assert larder.start().fetch("file") == b"contents"
    assert "larder_" in run(MINIMAL, "stats", "--prometheus", larder.mountpoint).stdout


@pytest.mark.parametrize("settings, option", [
    (["policy.script=/dev/null"], "lua"),
    (["metrics.listen=9630"], "metrics"),
    (["tier.servers=127.0.0.1", "tier.key_file=/dev/null"], "tier"),
])
def test_a_setting_for_a_missing_part_is_refused(tmp_path, origin, settings, option):
    flags = [f"--set={setting}" for setting in settings]
    for command in ["config"], ["mount", origin, tmp_path / "absent"]:
        message = run(MINIMAL, *command, *flags, status=2).stderr
        assert settings[0].split("=")[0] + " is set, but this larder was built without" in message
        assert f"-D{option}=enabled" in message


def test_the_installed_manual_has_no_dead_link(tmp_path):
    run("meson", "install", "-C", build.BUILD, "--no-rebuild", "--destdir", tmp_path)
    links = [(page, target) for page in tmp_path.rglob("*.md")
             for target in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, target) for page, target in links
            if not (page.parent / target).exists()] == []


def test_the_manual_has_the_versions_that_meson_checks():
    checked = re.findall(r"dependency\('([^']+)'.*?'>=([\d.]+)'",
                         (build.ROOT / "meson.build").read_text())
    listed = re.findall(r"^\| `([^`]+)` \| ([\d.]+)", (build.ROOT / "docs/install.md").read_text(),
                        re.M)
    assert checked and sorted(listed) == sorted(checked)
