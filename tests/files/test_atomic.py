import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from unfolded_bossamp.files import atomic
from unfolded_bossamp.files.atomic import check_folder, check_writable, whole_file

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "x.csv").write_text("earlier")
    return tmp_path / "x.csv"


def write(path, failure=None):
    with whole_file(path) as temporary:
        temporary.write_text("later")
        if failure:
            raise failure


def test_the_file_changes_only_when_the_block_ends(earlier):
    with whole_file(earlier) as temporary:
        temporary.write_text("later")
        assert (temporary.parent, temporary.suffix, earlier.read_text()) == (earlier.parent, ".csv", "earlier")
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["later"]


def test_ctrl_c_leaves_only_the_earlier_file(earlier):
    with pytest.raises(KeyboardInterrupt):
        write(earlier, KeyboardInterrupt())
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


def test_a_full_disk_is_reported_with_the_path(earlier):
    with pytest.raises(OSError, match="x.csv: No space left") as caught:
        write(earlier, OSError(errno.ENOSPC, "No space left on device"))
    assert caught.value.errno == errno.ENOSPC
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


def test_a_kill_during_a_write_leaves_the_earlier_file_whole(earlier):
    script = (
        "import sys\n"
        "from unfolded_bossamp.files.atomic import whole_file\n"
        "with whole_file(sys.argv[1]) as temporary:\n"
        "    temporary.write_text('half')\n"
        "    print('writing', flush=True)\n"
        "    input()\n"
    )
    command, package = [sys.executable, "-c", script, earlier], Path(atomic.__file__).parents[2]
    with subprocess.Popen(command, cwd=package, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "writing\n"
        child.kill()
    assert earlier.read_text() == "earlier"


@posix
def test_a_link_is_followed_and_permissions_are_kept(earlier):
    earlier.chmod(0o640)
    link = earlier.with_name("link.csv")
    link.symlink_to(earlier)
    write(link)
    assert (link.is_symlink(), earlier.read_text(), earlier.stat().st_mode & 0o777) == (True, "later", 0o640)


@posix
def test_a_new_file_has_normal_permissions_even_if_the_writer_made_it_private(earlier):
    with whole_file(earlier.with_name("new.csv")) as temporary:
        temporary.chmod(0o600)
    assert earlier.with_name("new.csv").stat().st_mode == earlier.stat().st_mode


def test_a_bad_output_path_is_found_early(earlier):
    with pytest.raises(FileNotFoundError, match="no folder"):
        check_writable(earlier.parent / "missing" / "x.npy")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        check_writable(earlier.parent)
    with pytest.raises(ValueError, match="also an input"):
        check_writable(earlier, ["dct", f"{earlier.parent}/./x.csv:y"])
    with pytest.raises(NotADirectoryError, match="is a file"):
        check_folder(earlier)


@pytest.mark.parametrize("check", [check_writable, check_folder])
def test_an_unwritable_folder_is_found_early(check, tmp_path, monkeypatch):
    def refuse(**_):  # Permissions would not stop root.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    with pytest.raises(PermissionError, match="out: Permission denied"):
        check(tmp_path / "out")


def test_the_checks_leave_only_the_folder_behind(tmp_path):
    check_folder(tmp_path / "a" / "b")
    check_writable(tmp_path / "a" / "b" / "x.npy")
    assert not list((tmp_path / "a" / "b").iterdir())
