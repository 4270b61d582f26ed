import http.server
import threading

import pytest

from acssm_datasets import RawFile, load
from acssm_datasets.physionet import AcssmPhysionet
from acssm_jax.errors import InputError


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault, content = self.server.fault, self.server.content
        self.send_response(404 if fault == "dead link" else 200)
        self.send_header("Content-Type", "text/html" if fault == "web page" else "application/gzip")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[:50] if fault == "cut off" else content)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(raw, write_physionet, monkeypatch):
    """Serves set b, which the raw folder lacks."""
    write_physionet()
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content = (raw / "physionet/set-b.tar.gz").read_bytes()
        (raw / "physionet/set-b.tar.gz").unlink()
        server.fault, server.requests = None, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        names = ("set-a.tar.gz", "set-b.tar.gz")
        files = tuple(RawFile(f"physionet/{name}", f"{server.url}/{name}") for name in names)
        monkeypatch.setattr(AcssmPhysionet, "RAW_FILES", files)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_only_what_is_missing_is_downloaded_once_and_not_into_the_raw_folder(raw, server, by_id):
    for _ in range(2):
        assert len(by_id(load("acssm_physionet", raw))) == 10
    assert server.requests == ["/set-b.tar.gz"]
    assert [path.name for path in (raw / "physionet").iterdir()] == ["set-a.tar.gz"]


@pytest.mark.parametrize("fault", ["dead link", "cut off", "web page"])
def test_a_failed_download_says_what_to_do_and_leaves_nothing(raw, prepared, server, by_id, fault):
    server.fault = fault
    with pytest.raises(InputError) as error:
        load("acssm_physionet", raw)
    assert f"set-b.tar.gz from {server.url}/set-b.tar.gz" in str(error.value)
    assert f"put it in the folder {raw / 'physionet'}" in str(error.value)
    assert [path.name for path in prepared.rglob("*") if path.is_file()] == [".lock"]
    server.fault = None
    assert len(by_id(load("acssm_physionet", raw))) == 10


def test_without_a_raw_folder_the_folder_named_is_one_that_works(
    raw, prepared, write_physionet, by_id
):
    folder = prepared / "downloads/acssm/physionet"
    with pytest.raises(InputError) as error:
        load("acssm_physionet")
    assert f"put it in the folder {folder}" in str(error.value)
    write_physionet()
    folder.rmdir()
    (raw / "physionet").rename(folder)
    assert len(by_id(load("acssm_physionet"))) == 10
