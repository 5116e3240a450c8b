import pytest


@pytest.fixture
def save(tmp_path):
    def save(content, name="input"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # overwriting makes some file systems flush
        path.write_bytes(content)
        return path

    return save
