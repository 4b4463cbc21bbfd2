import os
import stat

import pytest
from made_up_maps import snapshot

from xcfstm import InputError
from xcfstm._paths import publish, replacing, staging


def write(path, text, error=None):
    with replacing(path) as temporary:
        temporary.write_text(text)
        if error:
            raise error


def test_replacing_keeps_permissions_and_links(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    write(link, "new")
    assert link.is_symlink()
    assert snapshot(tmp_path) == {real: b"new", link: b"new"}
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


def test_a_failure_leaves_no_file_and_no_new_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a" / "b" / "file.txt", "half", KeyboardInterrupt)
    assert snapshot(tmp_path) == {}


def test_home_and_long_names(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write("~/" + "n" * 255, "text")
    assert snapshot(tmp_path) == {tmp_path / ("n" * 255): b"text"}


def test_impossible_paths_are_explained(tmp_path):
    (tmp_path / "file").touch()
    for path, cause in [
        (tmp_path, "is a folder"),
        (tmp_path / "file" / "below.nc", "is a file"),
        ("", "Expected a path"),
        (None, "Expected a path"),
    ]:
        with pytest.raises(InputError, match=cause):
            write(path, "text")


@pytest.mark.parametrize("moves_before_failure", range(5))
def test_publishing_is_all_or_nothing(tmp_path, monkeypatch, moves_before_failure):
    for name in ("a", "stale"):
        (tmp_path / name).write_text("old")
    before, replace, moves = snapshot(tmp_path), os.replace, []

    def interrupted(source, destination):
        replace(source, destination)
        moves.append(source)
        if len(moves) == moves_before_failure + 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with staging(tmp_path) as stage:
        for name in "abc":
            (stage / name).write_text("new")
        with pytest.raises(KeyboardInterrupt):
            publish(stage, ["a", "b", "c"], tmp_path, remove=["stale"])
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("moves_before_failure", range(1, 4))
def test_a_failed_rollback_keeps_the_earlier_files(tmp_path, monkeypatch, moves_before_failure):
    for name in "ab":
        (tmp_path / name).write_text(f"old {name}")
    replace, moves = os.replace, []

    def drop_the_share(source, destination):
        moves.append(source)
        if len(moves) > moves_before_failure:
            raise PermissionError("in use")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", drop_the_share)
    with staging(tmp_path) as stage:
        for name in "ab":
            (stage / name).write_text("new")
        with pytest.raises(OSError, match="earlier files are in") as error:
            publish(stage, "ab", tmp_path)
    (backup,) = tmp_path.glob("xcfstm-earlier-*")
    assert backup.name in str(error.value)
    assert {b"old a", b"old b"} <= set(snapshot(tmp_path).values())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_staging_has_the_permissions_of_any_new_folder(tmp_path):
    tmp_path.chmod(0o2775)
    (tmp_path / "plain").mkdir()
    with staging(tmp_path) as stage:
        assert stage.stat().st_mode == (tmp_path / "plain").stat().st_mode
