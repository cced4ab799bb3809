import tarfile
from pathlib import Path

import pytest

ARCHIVES = sorted(Path(__file__).parent.glob("v*/stored.tar.xz"))


@pytest.fixture(scope="session", params=ARCHIVES, ids=lambda path: path.parent.name)
def stored(request, tmp_path_factory):
    """The folder of the files that one version wrote."""
    folder = tmp_path_factory.mktemp(request.param.parent.name)
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder
