"""Chooses the tests that run in the guest of scripts/test-vm."""

import os
from fnmatch import fnmatch
from pathlib import Path

import pytest

from support import shares

NO_ATOMIC_APPEND = "The client appends at the size that it last saw"
NO_OPEN_STATE = "An NFS 3 server does not keep a deleted file for the clients that have it open"
NO_MODES = "SMB carries no modes or owners"
NO_SYMLINKS = "Samba follows symlinks itself, and makes none"
NO_RENAME_WHILE_OPEN = "SMB renames nothing over an open file, nor a directory that holds one"

# Tests that ask of a kind of backing mount what it does not do without larder either.
INAPPLICABLE = {
    "nfs3": {
        "test_a_mapping_reads_on_after_an_outside_event*-delete-*": NO_OPEN_STATE,
        "test_a_mapping_reads_on_after_an_outside_event*-replace-*": NO_OPEN_STATE,
        "test_a_reader_follows_a_log_that_two_machines_append_to": NO_ATOMIC_APPEND,
    },
    "nfs4": {
        "test_a_reader_follows_a_log_that_two_machines_append_to": NO_ATOMIC_APPEND,
    },
    "smb": {
        "test_changing_attributes_keeps_the_copy": NO_MODES,
        "test_create": NO_MODES,
        "test_copying_with_modes_is_deferred": NO_MODES,
        "test_odd_names": "SMB takes no control characters, and nothing but Unicode",
        "test_a_deleted_file_lives_until_it_is_closed": "SMB keeps the name until the last close",
        "test_a_listing_gives_types_and_inode_numbers": NO_SYMLINKS,
        "test_open_files_follow_a_renamed_directory": NO_RENAME_WHILE_OPEN,
        "test_a_reader_keeps_a_file_that_loses_its_name*replace]": NO_RENAME_WHILE_OPEN,
        "test_stress": NO_RENAME_WHILE_OPEN,
        "test_a_listing_follows_every_change": NO_SYMLINKS,
        "test_every_change_shows_within_the_ttl": f"{NO_MODES}; {NO_SYMLINKS}",
        "test_handles_of_every_type_last": NO_SYMLINKS,
        "test_a_reader_follows_a_log_that_two_machines_append_to": NO_ATOMIC_APPEND,
        "test_warm_fetches_a_tree_and_is_no_access": NO_SYMLINKS,
        "test_refresh_shows_outside_changes_at_once":
            f"{NO_MODES}; its client remembers a missing name for a second",
        "test_a_compiler": NO_MODES,
        "test_git": NO_SYMLINKS,
        "test_rsync": NO_SYMLINKS,
        "test_tar": NO_SYMLINKS,
        "test_modes_links_and_odd_names_arrive": f"{NO_MODES}; {NO_SYMLINKS}",
    },
}

# On SMB either all files can be run or none.
RUN_PROGRAMS = ("test_programs_run_cold_and_warm", "test_a_program_runs_as_soon_as_it_is_written")


def applies(item):
    if item.path.is_relative_to(Path(__file__).parent):
        return True
    if "squashed" in item.fixturenames:
        return "xattrs" not in item.name or item.callspec.params["squashed"] != "nfs3"  # has none
    if "backing" not in item.fixturenames or "LARDER_BACKINGS" not in os.environ:
        return False
    kind = item.callspec.params["backing"]
    left_out = any(pattern == item.originalname or fnmatch(item.name, pattern)
                   for pattern in INAPPLICABLE.get(kind, ()))
    return kind in os.environ["LARDER_BACKINGS"].split() and not left_out


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)
    for item in items:
        if item.originalname in RUN_PROGRAMS and item.callspec.params["backing"] == "smb":
            item.add_marker(pytest.mark.share_options("file_mode=0755", *shares.SMB_UNCACHED))


@pytest.fixture(autouse=True)
def only_in_the_guest():
    shares.require_guest()


@pytest.fixture(params=["bare", "larder"])
def view(request, mount):
    """view(path, *options, **settings) runs the test twice: on that path, and on larder over it.

    The first run shows that the test demands no more than the backing mount gives.
    """
    def make(path, *options, **settings):
        return path if request.param == "bare" else mount(path, *options, **settings).mountpoint
    return make
