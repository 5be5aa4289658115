import os
import sys

import pytest

from pdle import InputError
from pdle.storage.atomic import replacing, require_writable

pytestmark = pytest.mark.serial

KILLED = """
import os, pathlib, signal
from pdle.storage.atomic import replacing
with replacing(pathlib.Path("r[1].h5")) as file:
    file.write(b"half")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_kills_leave_the_earlier_file_and_their_drafts_do_not_pile_up(run, tmp_path):
    path = tmp_path / "r[1].h5"
    path.write_bytes(b"earlier")
    for _ in range(3):
        run(sys.executable, "-c", KILLED, cwd=tmp_path)
        assert path.read_bytes() == b"earlier" and len(os.listdir(tmp_path)) == 2
    require_writable(path)
    assert os.listdir(tmp_path) == [path.name]


def test_a_writer_leaves_the_draft_of_a_live_one_alone(tmp_path):
    path = tmp_path / ("long" * 62)
    with replacing(path) as slow:
        slow.write(b"slow")
        with replacing(path) as fast:
            fast.write(b"fast")
    assert path.read_bytes() == b"slow"


def test_a_link_and_a_mode_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert real.stat().st_mode & 0o777 == 0o600


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe", tmp_path / "pipe" / "x", tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="cannot be written"):
            require_writable(path)
