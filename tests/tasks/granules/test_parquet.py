import io
import threading

import numpy as np
import polars as pl
import pytest

from hlsvi.compute.storage import open_store
from hlsvi.tasks.granules import list_files, parquet
from hlsvi.tasks.granules.ranges import join_neighbours

ROWS = 80_000


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "granule_key": np.arange(ROWS),
            "noise": random.random(ROWS),
            "files": [[{"size": each}] for each in random.integers(2**60, size=ROWS).tolist()],
            "granule_id": random.choice(["one", "other"], ROWS),
        }
    )


@pytest.fixture
def stored(tmp_path, frame):
    with (tmp_path / "rows.parquet").open("wb") as file:
        parquet.write(file, frame.clear(), [frame], ROWS // 4)
    return tmp_path / "rows.parquet"


@pytest.fixture
def watched(stored):
    """A reader of the file, and the thread and length of each request that it makes."""
    store, requests = open_store(str(stored.parent)), []
    read_range = store.read_range

    def noting(key, start, length):
        requests.append((threading.get_ident(), length))
        return read_range(key, start, length)

    store.read_range = noting
    reader = parquet.Reader(store, stored.name)
    requests.clear()
    return reader, requests


# A thread of Arrow's that still holds something of Python's aborts a process that is exiting.
def test_a_large_file_is_read_in_one_request_and_not_on_arrows_threads(watched, frame):
    reader, requests = watched
    assert reader.read(reader.groups()).equals(frame)
    assert [thread for thread, _ in requests] == [threading.get_ident()]


def test_a_small_files_bytes_are_let_go_by_the_thread_that_read_them(tmp_path, frame):
    threads, file = [], io.BytesIO()

    class Content(bytes):
        def __del__(self):
            threads.append(threading.get_ident())

    parquet.write(file, frame.clear(), [frame.head(5)], 5)
    store = open_store(str(tmp_path))
    for _ in range(2000):  # Arrow's threads are the last to let go about once in 200
        parquet.Reader(store, "rows.parquet", content=Content(file.getvalue())).read([0])
    assert threads == [threading.get_ident()] * 2000


def test_a_users_parquet_list_is_not_read_on_arrows_threads(stored):
    threads = set()

    class Noting(io.BytesIO):
        def read(self, *size):
            threads.add(threading.get_ident())
            return super().read(*size)

    blocks = list_files._from_parquet("list", Noting(stored.read_bytes()))
    assert sum(len(block.lines) for block in blocks) == ROWS
    assert threads == {threading.get_ident()}


def test_only_the_asked_groups_and_columns_are_fetched(watched, frame, stored):
    reader, requests = watched
    expected = frame.slice(ROWS // 4, ROWS // 4).select("files")
    assert reader.read([1], ["files"]).equals(expected)
    ((_, length),) = requests
    assert length < stored.stat().st_size / 6


@pytest.mark.parametrize(
    ("spans", "joined"),
    [
        ([(20, 30), (0, 10)], [(0, 30)]),
        ([(0, 100), (10, 20)], [(0, 100)]),
        ([(0, 10), (10_000, 10_010)], [(0, 10), (10_000, 10_010)]),
        ([(0, 2**25), (2**25, 2**25 + 1)], [(0, 2**25), (2**25, 2**25 + 1)]),
    ],
)
def test_parts_that_lie_close_share_a_request_of_a_bounded_size(spans, joined):
    assert join_neighbours(spans) == joined
