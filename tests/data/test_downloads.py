import gzip
import hashlib
import http.server
import os
import threading

import pytest

from hessavg.data.downloads import Folders, Remote, fetch, find_file
from hessavg.errors import InputError

CONTENT = b"1 1:1\n" * 20_000
REMOTE = Remote("http://127.0.0.1", "file", f"sha256:{hashlib.sha256(CONTENT).hexdigest()}")


@pytest.fixture(autouse=True)
def no_pause_between_attempts(monkeypatch):
    monkeypatch.setattr("hessavg.data.transfer._PAUSE_SECONDS", 0)


class Answers(list):
    has_ranges = has_length = True
    extra = ()  # headers


@pytest.fixture
def answers(monkeypatch):
    """The bodies that a server on loopback sends in turn. None is a 404, and a text a 503.

    A body in a list is sent from its start, whatever range was asked for.
    """
    queue = Answers()
    queue.starts = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = queue.pop(0)
            start = int(self.headers.get("Range", "0").strip("bytes=-")) * queue.has_ranges
            body, start = (body[0], 0) if isinstance(body, list) else (body, start)
            queue.starts.append(start)
            if isinstance(body, str):
                self.send_response(503)
                self.send_header("Retry-After", body)
                self.end_headers()
                return
            is_past = start >= len(CONTENT)
            self.send_response(404 if body is None else 416 if is_past else 206 if start else 200)
            for header in queue.extra:
                self.send_header(*header)
            if queue.has_length:
                self.send_header("Content-Length", str(len(CONTENT) - start))
            self.end_headers()
            self.wfile.write((body or b"")[start:])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HESSAVG_MIRROR", f"http://127.0.0.1:{server.server_port}")
        yield queue
        server.shutdown()


def test_a_short_body_of_unstated_length_is_continued(tmp_path, answers):
    answers += [CONTENT[:50_000], CONTENT]
    answers.has_length = False
    assert fetch(REMOTE, Folders(None, tmp_path)).read_bytes() == CONTENT
    assert answers.starts == [0, 50_000]


def test_a_wrong_body_of_unstated_length_is_given_up(tmp_path, answers):
    answers += [CONTENT[::-1]] * 6
    answers.has_length = False
    with pytest.raises(InputError, match="checksum"):
        fetch(REMOTE, Folders(None, tmp_path))


@pytest.mark.parametrize("is_the_file_itself", [False, True])
def test_a_body_in_gzip_is_unpacked_unless_it_is_the_file(tmp_path, answers, is_the_file_itself):
    answers.append(packed := gzip.compress(CONTENT))
    answers.has_length, answers.extra = False, [("Content-Encoding", "gzip")]
    expected = packed if is_the_file_itself else CONTENT
    remote = Remote("http://127.0.0.1", "file", f"sha256:{hashlib.sha256(expected).hexdigest()}")
    assert fetch(remote, Folders(None, tmp_path)).read_bytes() == expected


def test_retry_after_is_waited_for_unless_it_is_long(tmp_path, answers, monkeypatch):
    monkeypatch.setattr("hessavg.data.transfer.time.sleep", (pauses := []).append)
    answers += ["7", "3600"]
    with pytest.raises(InputError, match="503, Retry-After: 3600"):
        fetch(REMOTE, Folders(None, tmp_path))
    assert pauses == [7]


def test_after_a_restart_progress_counts_from_the_new_start(tmp_path, answers):
    answers += [CONTENT[:100_000], [CONTENT[:20_000]], CONTENT[:40_000], CONTENT[:60_000], CONTENT]
    assert fetch(REMOTE, Folders(None, tmp_path)).read_bytes() == CONTENT


def test_a_broken_download_is_retried_and_a_whole_one_is_kept(tmp_path, answers):
    answers += [CONTENT[:100], CONTENT]
    for _ in range(2):
        assert fetch(REMOTE, Folders(None, tmp_path)).read_bytes() == CONTENT
    assert not answers


@pytest.mark.parametrize(
    ("body", "message"), [(CONTENT[::-1], "checksum"), (CONTENT[:9], "broke off"), (None, "404")]
)
def test_a_failed_download_leaves_no_file(tmp_path, answers, body, message):
    answers += [body] * 3
    with pytest.raises(InputError, match=f"{message}.*data_dir"):
        fetch(REMOTE, Folders(None, tmp_path))
    assert not (tmp_path / "downloads" / "file").exists()


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_later_command_goes_on_where_the_download_broke_off(tmp_path, answers, has_ranges):
    answers += [CONTENT[:50_000], None, None, CONTENT]
    answers.has_ranges = has_ranges
    with pytest.raises(InputError):
        fetch(REMOTE, Folders(None, tmp_path))
    path = fetch(REMOTE, Folders(None, tmp_path))
    assert path.read_bytes() == CONTENT
    assert (answers.starts[-1] > 30_000) == has_ranges
    (tmp_path / "usual").touch()
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_failure_of_tls_is_not_called_a_missing_network(tmp_path, answers, monkeypatch):
    monkeypatch.setenv("HESSAVG_MIRROR", os.environ["HESSAVG_MIRROR"].replace("http", "https"))
    with pytest.raises(InputError, match="certificate"):
        fetch(REMOTE, Folders(None, tmp_path))


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(InputError, match="Set cache_dir"):
        fetch(REMOTE, Folders(None, tmp_path / "cache"))


def test_the_users_copy_is_taken_whatever_its_checksum(tmp_path):
    (tmp_path / "file").write_text("other")
    assert fetch(REMOTE, Folders(tmp_path, tmp_path / "cache")) == tmp_path / "file"


def test_a_tilde_is_the_home_folder_or_else_part_of_a_name(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (file := tmp_path / "~backup.svm").touch()
    for name in ("~backup.svm", "~/~backup.svm"):
        assert find_file(name, Folders(tmp_path, tmp_path)) == file
