"""Fixtures for all tests."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("PDA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Parallel tests that nobody asked to leave out fail, rather than pass by being skipped."""
    if item.get_closest_marker("mpi") and not any(map(item.config.getoption, ("--with-mpi", "--only-mpi"))):
        pytest.fail("a parallel test: run `make test`, or leave these out with -m 'not mpi'")


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which is not part of the repository."""
    if not DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the real files in {DATA}")
        pytest.skip(f"the real files are not in {DATA}; set PDA_TEST_DATA")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["PDA_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def comm():
    """All ranks of a test marked `mpi`."""
    from pda.parallel.launch import world

    return world()


@pytest.fixture
def shared_path(comm, tmp_path, request):
    """A temporary folder that all ranks agree on."""
    yield comm.broadcast(tmp_path)
    if request.session.testsfailed == 0:  # a rank that failed must leave, so that the job is aborted
        comm.barrier()
