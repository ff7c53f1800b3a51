import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib
import pytest

from jaxrb.cli.main import main

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference problems. Tests that need it skip without it."""
    folder = os.environ.get("JAXRB_SHARED")
    if not folder:
        pytest.skip("set JAXRB_SHARED to the folder that holds data/ and problems/")
    return Path(folder).resolve(strict=True)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command line in this process, leaving the user's compilation cache alone."""
    monkeypatch.setenv("JAXRB_DEBUG", "1")
    monkeypatch.setattr("jaxrb.cli.main._set_up_jax", lambda: None)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
