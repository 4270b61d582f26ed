"""Made-up raw files, and a setting in which no test reaches the network or the user's cache."""

import io
import tarfile
import urllib.parse
import urllib.request

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def prepared(tmp_path, monkeypatch):
    """An empty TFDS_DATA_DIR of the test's own."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "prepared"))
    monkeypatch.delenv("ACSSM_DATA_DIR", raising=False)
    return tmp_path / "prepared"


@pytest.fixture(autouse=True)
def local_downloads_only(monkeypatch):
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def urlopen(url, timeout):
        if urllib.parse.urlsplit(url).hostname != "127.0.0.1":
            raise OSError("tests are offline")
        return without_proxy.open(url, timeout=timeout)

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "raw").mkdir()
    return tmp_path / "raw"


@pytest.fixture
def write_archive():
    def write(path, members, newline="\n"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tarfile.open(path, "w:gz") as archive:
            for name, lines in members.items():
                content = "".join(line + newline for line in lines).encode()
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))

    return write


@pytest.fixture
def write_physionet(raw, write_archive):
    """Write ten stays, 100 to 109. Stay 100 has `lines`; the others have one heart rate each."""

    def write(lines=("00:00,HR,60",), newline="\n"):
        for name, ids in {"set-a": range(100, 105), "set-b": range(105, 110)}.items():
            members = {
                f"{name}/{stay}.txt": [
                    "Time,Parameter,Value",
                    f"00:00,RecordID,{stay}",
                    *(lines if stay == 100 else [f"01:00,HR,{stay}"]),
                ]
                for stay in ids
            }
            write_archive(raw / f"physionet/{name}.tar.gz", members, newline)

    return write


@pytest.fixture
def by_id():
    return lambda data: {record["id"]: record for part in data.splits.values() for record in part}


@pytest.fixture
def assert_same():
    def check(first, second):
        assert first[1:] == second[1:]
        np.testing.assert_equal(first.splits, second.splits)
        for key, value in first.splits["train"][0].items():
            assert np.asarray(second.splits["train"][0][key]).dtype == np.asarray(value).dtype

    return check
