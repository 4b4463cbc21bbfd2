import pytest

from xcfstm.readers.files import read_points


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file of points."""

    def read(content, name="points.csv", **arguments):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(path, **arguments)

    return read
