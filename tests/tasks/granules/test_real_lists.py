"""Lists as other programs write them, and files that are no list at all."""

import gzip
import json
import resource
import subprocess

import pandas as pd
import pytest

from hlsvi.compute.errors import UsageError
from hlsvi.tasks.granules.lists import read_lists
from tests.support.commands import HLSVI
from tests.support.world import granule_ids

IDS = granule_ids(4)
DUMP = pd.DataFrame(
    {
        "granule_id": IDS,
        "start_datetime": pd.to_datetime(["2024-03-01 10:00"] * 3 + [None]),
        "status": ["completed", "failed", "queued", "completed"],
        "published": [True, False, False, True],
    }
)


def ids_in(tmp_path, text):
    (tmp_path / "list").write_text(text)
    return read_lists(["list"]).ids


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("lists/failing/cmr-export.csv", 1),
        ("lists/failing/own-flag-column.csv", 3),
        ("lists/failing/dump-through-pandas.json", 2),
        ("lists/failing/earth-engine.txt", 2),
        ("cmr/granules.umm_json", 2),
        ("cmr/hls-granules-json.json", 2),
    ],
)
def test_the_shared_lists_give_their_counts(data, name, count):
    assert read_lists([str(data / name)]).counts.kept == count


def test_earth_engines_ids_become_the_archives(data):
    assert read_lists([str(data / "lists/failing/earth-engine.txt")]).ids == [
        "HLS.S30.T43PHN.2024003T051219.v2.0",
        "HLS.L30.T21JUL.2013117T135010.v2.0",
    ]


def test_a_mistyped_start_is_refused_at_its_line(data):
    path = str(data / "lists/failing/mistyped.txt")
    with pytest.raises(UsageError, match=r"mistyped\.txt:3: 'HSL\.S30"):
        read_lists([path])
    counts = read_lists([path], skip_invalid=True).counts
    assert (counts.kept, counts.unreadable, counts.without_id) == (2, 3, 0)


@pytest.mark.parametrize(
    "part", [IDS[1][:29], IDS[1][4:], "chip_" + IDS[1][8:29].replace(".", "_")]
)
def test_a_part_of_an_id_is_a_fault_only_without_the_whole_one(tmp_path, part):
    for text in (f"{part},{IDS[1]}", f"{part}\n{IDS[1]}", f"{IDS[1]}\n{part}.png"):
        assert ids_in(tmp_path, text) == [IDS[1]]
    with pytest.raises(UsageError, match="list:2"):
        ids_in(tmp_path, f"{IDS[0]}\n{IDS[0]} {part}")


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "values", "table"])
@pytest.mark.parametrize("shape", ["named", "numbered", "indexed by ID", "fenced"])
def test_the_dump_keeps_its_statuses_in_every_orientation(tmp_path, orient, shape):
    frame = DUMP.set_axis(range(4), axis=1) if shape == "numbered" else DUMP
    if shape == "indexed by ID" and orient not in ("records", "values"):
        frame = frame.set_index("granule_id")
    text = frame.to_json(orient=orient, indent=len(orient) % 2, date_format="iso")
    text = f"// the dump\n```json\n{text}\n```" if shape == "fenced" else text
    assert ids_in(tmp_path, text) == IDS[::3]


@pytest.mark.parametrize("frame", [DUMP, DUMP.set_axis(list("0123"), axis=1)])
def test_the_dump_keeps_its_statuses_as_pandas_text_and_parquet(tmp_path, frame):
    texts = [frame.to_csv(), frame.to_csv(sep="\t", header=False), frame.to_string()]
    for text in (*texts, json.dumps(frame.to_dict("list"), default=str)):
        assert ids_in(tmp_path, text) == IDS[::3]
    frame.to_parquet("dump")
    assert read_lists(["dump"]).ids == IDS[::3]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("delimiter", ",; ")
def test_somebodys_own_columns_are_not_taken_for_the_dumps(tmp_path, header, delimiter):
    own = DUMP.set_axis(["id", "date", "harvest", "irrigated"], axis=1).assign(date="2024-03-01")
    own = own if header else own.assign(harvest=["corn", "soy", "", "wheat"])
    assert ids_in(tmp_path, own.to_csv(sep=delimiter, header=header, index=False)) == IDS
    assert ids_in(tmp_path, own.to_json(orient="records" if header else "values")) == IDS
    own.to_parquet("own")
    assert read_lists(["own"]).ids == IDS


@pytest.mark.parametrize(
    ("content", "code", "said"),
    [
        (lambda: json.dumps(IDS * 400_000).encode(), 0, "4 kept"),
        (lambda: " ".join(IDS * 400_000).encode(), 0, "4 kept"),
        (lambda: b"x" * (60 << 20), 2, "no granule IDs"),
        (lambda: b"[" + b"[],\n" * 15_000_000 + b"[]]", 2, "no granule IDs"),
        (lambda: gzip.compress(b"\n" * (64 << 20)) * 64, 2, "lines with no ID"),
        (lambda: gzip.compress(b"x" * (1 << 20) + b"\n") * 4000, 2, "expands past 256 MiB"),
    ],
    ids=["JSON of IDs", "a line of IDs", "one word", "JSON of nothing", "newlines", "long lines"],
)
def test_a_huge_file_is_read_or_refused_in_four_gigabytes(tmp_path, content, code, said):
    (tmp_path / "list").write_bytes(content())
    result = subprocess.run(
        [*HLSVI, "inventory", "build", "list", "--out", "i.parquet"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4_000_000 << 10,) * 2),
        capture_output=True,
        text=True,
    )
    (tmp_path / "list").unlink()
    assert (result.returncode, said in result.stderr) == (code, True), result.stderr


@pytest.mark.parametrize(("gap", "ending"), [('", "', ""), (" ", "\n"), (";", "\r\n")])
def test_a_line_of_many_blocks_loses_no_id_and_keeps_its_number(tmp_path, gap, ending):
    many = [
        f"HLS.L30.T15SXR.2021{day:03}T{hour:02}{minute:02}00.v2.0"
        for day in range(1, 181)
        for hour in range(24)
        for minute in range(60)
    ]
    text = f'{"[" if not ending else "IDs"}\n"{gap.join(many)}"\n'
    (tmp_path / "list").write_text(text + "HLS.L30.T15SXR.2021400T000000.v2.0" + ending)
    listing = read_lists(["list"], skip_invalid=True)
    assert listing.ids == many[::-1]
    assert [cause.split(": ")[0] for cause in listing.invalid] == ["list:3"]
    assert (listing.counts.duplicate, listing.counts.without_id) == (0, 1)
