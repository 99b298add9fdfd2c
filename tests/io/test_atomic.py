import os
import stat

import pytest

from gpts.errors import InputError
from gpts.io.atomic import check_writable, replacing


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(failure), replacing(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_new_file_has_ordinary_permissions_and_the_suffix_shows(tmp_path):
    (tmp_path / "plain").touch()
    with replacing(tmp_path / "plot.png") as temporary:
        assert temporary.suffix == ".png"
    assert (tmp_path / "plot.png").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    check_writable(pipe)
    with replacing(pipe) as path:
        path.write_text("through")
    assert os.read(reader, 20) == b"through"
    os.close(reader)
    assert pipe.is_fifo()


def test_check_writable_names_the_cause_and_leaves_nothing(tmp_path):
    check_writable(tmp_path / "fine.csv")
    assert not list(tmp_path.iterdir())
    for path, cause in [
        (tmp_path, "is a folder"),
        (tmp_path / "absent" / "out.csv", "does not exist"),
        (tmp_path / ("x" * 300), "too long"),
        ("", "empty"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_writable(path)
