import pytest
from archives import write_archive

import sarcd_xr


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("archive"))


@pytest.fixture(scope="session")
def run(archive, tmp_path_factory):
    """The folder of `breaks` on the archive's cells, written without a cluster."""
    folder = tmp_path_factory.mktemp("sites") / "run"
    sarcd_xr.open_sites(archive).sarcd.breaks().sarcd.write(folder)
    return folder
