"""Files keep their permissions, a full disk is an error of ours, and memory limits are seen."""

import gc
import os
import signal
import stat
from pathlib import Path

import pytest

import pysmpec
from pysmpec.core import memory
from pysmpec.core.files import replacing
from pysmpec.core.settings import SETTINGS

resource = pytest.importorskip("resource")
SAMPLE = Path(__file__).parents[1] / "data" / "format2.smpec"


@pytest.fixture(params=["save", "to_csv", "to_excel"])
def write(request):
    return getattr(pysmpec.load_result(SAMPLE), request.param)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_permissions_are_kept_through_a_link(write, tmp_path, mode):
    (path := tmp_path / "answer").touch()
    path.chmod(mode)
    os.utime(path, (0, 0))
    (link := tmp_path / "link").symlink_to(path)
    write(link)
    after = path.stat()
    assert (stat.S_IMODE(after.st_mode), link.is_symlink()) == (mode, True)
    assert after.st_size > 0 and after.st_mtime > 0


def test_the_draft_of_a_private_file_is_private(tmp_path):
    (path := tmp_path / "answer").touch(0o600)
    with replacing(path) as draft:
        draft.write_text("bids")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600


def test_a_read_only_file_stays(write, tmp_path):
    (path := tmp_path / "answer").write_text("old")
    path.chmod(0o444)
    with pytest.raises(pysmpec.DataError, match="answer is read-only"):
        write(path)
    with pytest.raises(pysmpec.DataError, match="cannot be written"):
        write(path / "inside")
    assert path.read_text() == "old"


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("share", [0.01, 0.5, 0.95])
def test_a_full_disk_leaves_the_old_file(write, tmp_path, share):
    write(path := tmp_path / "answer")
    room = int(share * path.stat().st_size)
    path.write_text("old")
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(pysmpec.DataError, match="answer cannot be written"):
            write(path)
        gc.collect(1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/elsewhere", "memory.max"),
        ("4:cpu,memory:/job/step", "memory/job/step/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_enclosing_group_counts(tmp_path, monkeypatch, line, file):
    limits = {"job/step/memory.max": "max", file: "8000000\n"}
    files = {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(SETTINGS, "system_root", tmp_path)
    with pytest.raises(pysmpec.DataError, match=r"limit is 4 MB \(half of this container's"):
        memory.require(5e6, "This", "Ask for less.")


@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit_counts(monkeypatch, kind, flag):
    caps = {getattr(resource, kind): 10**8}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [caps.get(k, resource.RLIM_INFINITY)])
    with pytest.raises(pysmpec.DataError, match=f"ulimit {flag}"):
        memory.require(6e7, "This", "Ask for less.")
