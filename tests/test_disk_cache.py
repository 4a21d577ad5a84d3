import json
import os
import pickle
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import chebmpi
from chebmpi.common import disk_cache
from chebmpi.common.disk_cache import kept_on_disk
from chebmpi.common.plain_data import restored
from chebmpi.operators.base import Diagonal

BUILT = []


def slow_diagonal(weights):
    BUILT.append(weights)
    return Diagonal(weights)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CHEBMPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "_WORTH_KEEPING", 0)
    BUILT.clear()
    return tmp_path / "cache" / "operators"


def kept(value, count=1000):
    weights = np.full(count, value, np.float32)
    np.testing.assert_array_equal(kept_on_disk(slow_diagonal, weights).forward(np.ones((1, count))), [weights])


@pytest.mark.parametrize("method", ["chebfit", "dcr-eqanis"])
def test_a_later_pipeline_builds_nothing_and_gives_the_same_image(method, clean_file, folder, monkeypatch):
    settings = chebmpi.Settings(method=method, grid=13, core_diameter_nm=20.5)
    first, entries = chebmpi.reconstruct(clean_file, settings), set(folder.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr("chebmpi.operators.kernel.Kernel.__init__", lambda *_, **__: pytest.fail("built again"))
        np.testing.assert_array_equal(chebmpi.reconstruct(clean_file, settings).data, first.data)
    for change in ({"core_diameter_nm": 20.6}, {"max_frequency_khz": 300}, {"gradient_scale": 1.1}):
        chebmpi.Pipeline(clean_file).image(settings, **change)
        assert entries < (entries := set(folder.iterdir()))


def test_complex_values_are_kept_and_what_has_no_outline_is_only_built(folder):
    assert kept_on_disk(tuple, [1 + 2j]) == kept_on_disk(tuple, [1 + 2j]) == (1 + 2j,)
    assert (kept_on_disk(set, [1]), kept_on_disk(tuple, {1})) == ({1}, (1,))
    assert len(list(folder.iterdir())) == 1


def test_another_version_finds_nothing(monkeypatch):
    kept(1), kept(1)
    monkeypatch.setattr(disk_cache, "_source_digest", lambda: b"later")
    kept(1)
    assert len(BUILT) == 2


@pytest.mark.parametrize("damage", ["cut", "one bit", "empty", "another entry", "pickle"])
def test_a_damaged_entry_is_built_again(damage, folder):
    kept(2)
    (other,) = folder.iterdir()
    kept(1)
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    middle = whole.index(np.ones(10, "f4").tobytes())
    contents = {
        "cut": whole[: len(whole) // 2],
        "one bit": whole[:middle] + b"\1" + whole[middle + 1 :],
        "empty": b"",
        "another entry": other.read_bytes(),
        "pickle": pickle.dumps(Diagonal(np.zeros(1000))),
    }
    path.write_bytes(contents[damage])
    kept(1), kept(1)
    assert len(BUILT) == 3


def test_an_entry_is_plain_arrays_and_can_name_no_foreign_class(folder):
    kept(1)
    (path,) = folder.iterdir()
    with np.load(path, allow_pickle=False) as entry:
        assert {entry[name].dtype.kind for name in entry.files} == {"f", "u"}
        assert "Diagonal" in str(json.loads(entry["outline"].tobytes()))
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())
    with pytest.raises(TypeError, match="no class that is stored"):
        restored({"instance": ["zipfile", "ZipFile", {}]}, [])


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setenv("CHEBMPI_CACHE_GB", "1.6e-5")
    for value in (1, 2, 3, 1, 4):
        kept(value)
        for path in folder.iterdir():  # Some file systems tell times apart only by seconds.
            os.utime(path, (time.time(), path.stat().st_mtime - 10))
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 16000
    BUILT.clear()
    kept(1), kept(2)
    assert [weights[0] for weights in BUILT] == [2]


@pytest.mark.parametrize("how", ["turned off", "cannot be written"])
def test_without_the_folder_all_still_works(how, folder, monkeypatch):
    if how == "turned off":
        monkeypatch.setenv("CHEBMPI_CACHE_GB", "0")
    else:
        folder.parent.write_text("a file where the folder should be")
    kept(1), kept(1)
    assert (len(BUILT), folder.exists()) == (2, False)


def test_writers_at_once_leave_whole_entries(folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda index: kept(index // 4, 200_000), range(12)))
    assert [path.suffix for path in folder.iterdir()] == [".npz"] * 3
