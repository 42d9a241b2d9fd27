import pytest


@pytest.fixture
def write(tmp_path):
    """Put text or bytes in a scratch file."""

    def put(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return put


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of a row or two, so that small tables cross their edges."""
    monkeypatch.setattr("gpucal._io.text.BLOCK_BYTES", 8)
    for module in ("columnar", "in_memory"):
        monkeypatch.setattr(f"gpucal._io.{module}.CHUNK_ROWS", 2)
