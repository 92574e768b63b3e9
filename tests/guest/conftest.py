"""Chooses the tests that run in the guest of scripts/test-vm."""

import os
from pathlib import Path

import pytest

from support import shares

# Tests that ask of a backing mount what this kind cannot do without larder either.
INAPPLICABLE = {
    "nfs3": {},
    "nfs4": {},
    "smb": {},
}


def applies(item):
    if item.path.is_relative_to(Path(__file__).parent):
        return True
    if "backing" not in item.fixturenames or "LARDER_BACKINGS" not in os.environ:
        return False
    kind = item.callspec.params["backing"]
    return kind in os.environ["LARDER_BACKINGS"].split() and \
        item.originalname not in INAPPLICABLE.get(kind, ())


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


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
