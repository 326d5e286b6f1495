"""The main job loads programs from its cache, so that folder must be the user's alone."""

import os
import pwd
import sys

import jax
import pytest

from jax_oblivious.__main__ import _keep_compiled_programs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it follows the XDG specification")


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """A function that gives the folder which the main job would use."""
    settings = {}
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.chdir(tmp_path)

    def choose():
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "jax_compilation_cache_dir", None)
            patch.setattr(jax.config, "update", settings.__setitem__)
            _keep_compiled_programs()
        return settings.get("jax_compilation_cache_dir")

    return choose


@pytest.mark.parametrize("variable", ["", "relative", "{}/elsewhere"])
def test_the_folder_is_absolute_and_private(variable, chosen, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", variable.format(tmp_path))
    folder = tmp_path / ("elsewhere" if "/" in variable else ".cache") / "jax-oblivious"
    assert chosen() == str(folder) and folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("mode", "kept"), [(0o755, True), (0o775, False), (0o777, False)])
def test_programs_that_others_could_have_written_are_removed(mode, kept, chosen, tmp_path):
    folder = tmp_path / ".cache" / "jax-oblivious"
    folder.mkdir(parents=True)
    (folder / "program").touch()
    folder.chmod(mode)
    assert chosen() == str(folder) and folder.stat().st_mode & 0o777 == 0o700
    assert (folder / "program").exists() == kept


def test_another_users_folder_is_not_used(chosen, monkeypatch, capsys):
    other = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: other)
    assert chosen() is None and "another user" in capsys.readouterr().err


def test_without_a_home_folder_nothing_is_kept(chosen, monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("HOME")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    assert chosen() is None and "not kept" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
