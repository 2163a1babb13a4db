"""What a released version wrote and offered. Its archives and the lines of surface.txt are never changed or removed."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import foreroad
from foreroad.logs.episode_shards import open_shards
from tests.released.record import LOGS, RUNS, outputs
from tests.released.surface import PINNED, surface


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def released(request, tmp_path, runs):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    for config in tmp_path.glob("*/config.yaml"):  # as they were written, with whole paths
        config.write_text(config.read_text().replace("forecaster: forecaster", f"forecaster: {tmp_path}/forecaster"))
    shutil.copy(runs / "mlflow.db", tmp_path)


def test_the_public_names_flags_and_keys_are_those_that_are_pinned():
    pinned, present = set(PINNED.read_text().splitlines()), surface()
    assert not pinned - present, "released programs need these"
    assert not present - pinned, "if these are meant to be public, run `python -m tests.released.surface`"


def test_released_shards_open_whole(released, cli):
    for name in LOGS:
        assert len(list(open_shards(name))) == cli("inspect", name)[name] > 0


def test_a_released_lets_drive_keeps_the_papers_masks(released):
    module = foreroad.load("lets_drive_open")
    assert (module.settings.soft_masks, module.planner.caution) == (False, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_a_released_run_gives_the_same_outputs_resumes_and_exports(run, released, cli):
    with np.load(f"{run}.npz") as expected:
        for name, found in outputs(run).items():
            np.testing.assert_allclose(found, expected[name], rtol=1e-3, atol=1e-3)
    assert cli("resume", run, "trainer.max_steps=12")["step"] == 12
    assert "from step 10" in cli.messages
    cli("export", run, "--out", "export", "--format", "pt2")
    assert Path("export/model.pt2").exists()
