"""--help, the man pages, the manual and the example config all tell of what the binary takes.

Completion reads the binary's own tables, so it stands for the truth here.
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
