"""Fixtures for the tests and for the examples in docstrings."""

import gc
import os

import pytest
import torch
from hypothesis import settings

import torch_fsd

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# Imports and tracing make millions of objects that live long, and each full collection visits all.
gc.set_threshold(200_000)
# Earlier tests' garbage then stays long. A forked child hangs if it frees a threaded codec in that.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=gc.collect)


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, fsd=torch_fsd)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


def pytest_addoption(parser):
    parser.addoption(
        "--inductor", action="store_true", help="vectorise, and compile the deblurrers"
    )
    parser.addoption("--emulate-cuda", action="store_true", help="run tests/emulated, on its own")


def pytest_configure(config):
    if not config.getoption("--inductor"):  # scalar C++ compiles three times as quickly
        os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "0")


def pytest_collection_modifyitems(items):
    """The longest tests start first, so that neither worker waits for the other at the end."""
    items.sort(key=lambda item: not item.name.endswith(("[paper.ipynb]", "on_emulated_cards")))


def pytest_collection_finish():
    gc.freeze()


def pytest_ignore_collect(collection_path, config):
    is_emulated = collection_path.name == "emulated" and collection_path.parent.name == "tests"
    return True if is_emulated and not config.getoption("--emulate-cuda") else None
