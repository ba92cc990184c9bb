import pytest


@pytest.fixture
def saved(tmp_path):
    """A function that writes text or bytes to a file, and gives its path."""

    def save(content, name="network"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
