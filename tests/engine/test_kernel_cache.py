"""A cached kernel must not outlive a change to anything that was compiled into it."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xcfstm
from xcfstm.engine.compute import jit

ENGINE = Path(xcfstm.__file__).parent / "engine"

CALLER = """
from xcfstm.engine.callee import (
    find_factor,
)
from xcfstm.engine.compute.jit import kernel

@kernel
def scale(value):
    return find_factor() * value
"""
CALLEE = """
from xcfstm.engine import constants
from xcfstm.engine.compute.jit import inlined

@inlined
def find_factor():
    return constants.FACTOR
"""
RUN = "from xcfstm.engine.caller import scale; print(scale(1), len(scale.stats.cache_hits))"


def test_a_kernel_follows_a_constant_two_imports_away_and_is_cached_otherwise(tmp_path):
    engine = tmp_path / "xcfstm" / "engine"
    shutil.copytree(ENGINE / "compute", engine / "compute")
    shutil.copy(ENGINE.parent / "_errors.py", engine.parent)
    for folder in (engine, engine.parent):
        (folder / "__init__.py").touch()
    (engine / "caller.py").write_text(CALLER)
    (engine / "callee.py").write_text(CALLEE)
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(factor):
        (engine / "constants.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run(2) == ["2", "0"]
    (engine / "unrelated.py").write_text("FACTOR = 5")
    assert run(2) == ["2", "1"]
    assert run(3) == ["3", "0"]


def test_the_key_sees_every_import_within_the_engine():
    for path in ENGINE.rglob("*.py"):
        module = ".".join(path.relative_to(ENGINE.parents[1]).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("xcfstm") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                if node.module.startswith("xcfstm.engine"):
                    assert node.module in jit._list_imports(module), path


def test_a_kernel_names_the_setting_that_turns_off_the_compiler(monkeypatch):
    monkeypatch.setattr(jit.config, "DISABLE_JIT", 1)
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
        jit.kernel(lambda: None)()
