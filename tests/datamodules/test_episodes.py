from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from foreroad import Episode, Spaces, StepView, write_episodes
from foreroad.datamodules import EpisodeDataModule


@pytest.fixture
def data(tmp_path):
    """An episode of three steps that terminates, and one of a single step that is truncated."""

    def episode(name, observations, rewards, terminated):
        arrays = {
            "observations": np.array(observations)[:, None],
            "actions": np.ones((len(rewards), 1)),
            "rewards": rewards,
        }
        return Episode(id=name, terminated=terminated, truncated=not terminated, **arrays)

    episodes = [episode("a", [0, 1, 3, 6], [1, 2, 4], True), episode("b", [10, 12], [8], False)]
    folder = write_episodes(episodes, Spaces(1, (0,), (2,)), tmp_path / "out").folder
    module = EpisodeDataModule(folder, folder, StepView(steps=2, discount=0.5), batch_size=50, windows_per_episode=1)
    module.trainer = SimpleNamespace(global_rank=0, world_size=1)
    module.setup("fit")
    return module


def test_windows_hold_returns_and_endings_worked_by_hand(data):
    first, second = data.val_dataloader()
    assert first.observations[..., 0].tolist() == [[0, 1, 3], [3, 6, 6]]
    assert (first.values.tolist(), first.to_go.tolist()) == ([[2 + 4 / 2, 4], [0, 0]], [[7, 6], [4, 0]])
    assert (first.terminal.tolist(), first.valid.tolist()) == ([[0, 0], [1, 0]], [[1, 1], [1, 0]])
    assert (second.terminal.tolist(), second.valid.tolist()) == ([[0, 0]], [[1, 0]])


def test_every_step_begins_a_window_equally_often(data):
    places = np.concatenate([batch.place for batch in islice(data.train_dataloader(), 80)])
    _, counts = np.unique(places, axis=0, return_counts=True)
    assert counts == pytest.approx([1000] * 4, abs=90)


def test_statistics_are_those_of_all_steps(data):
    found = data.statistics()
    for name, values in {"observation": [0, 1, 3, 10], "change": [1, 2, 3, 2], "reward": [1, 2, 4, 8]}.items():
        assert found[name][:, 0] == pytest.approx([np.mean(values), np.std(values)])
    assert (found["action"].tolist(), data.best_return()) == ([[1], [1]], 8)
