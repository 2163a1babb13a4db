import gymnasium
import h5py
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer

from foreroad import Episode, EpisodeShards, InputError, Spaces, write_episodes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def written_by_minari(name, folder, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(folder))
    env, buffers = gymnasium.make(name, max_episode_steps=15), []
    env.action_space.seed(0)
    for seed in range(6):
        observations, steps = [env.reset(seed=seed)[0]], []
        while not (steps and any(steps[-1][2:])):
            observation, *rest, _ = env.step(action := env.action_space.sample())
            observations.append(observation)
            steps.append((action, *rest))
        columns = zip(
            ("actions", "rewards", "terminations", "truncations"), map(np.array, zip(*steps, strict=True)), strict=True
        )
        buffers.append(EpisodeBuffer(observations=np.array(observations), infos={}, **dict(columns)))
    minari.create_dataset_from_buffers("test/set-v0", buffers, env)
    return folder / "test/set-v0", buffers


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
def test_a_minari_data_set_keeps_every_step_and_both_kinds_of_ending(name, tmp_path, monkeypatch, cli):
    path, buffers = written_by_minari(name, tmp_path, monkeypatch)
    steps = sum(len(one.rewards) for one in buffers)
    assert cli("convert", path, "--out", "out")["steps"] == cli("inspect", path)["steps"] == steps
    for episode, given in zip(EpisodeShards("out"), buffers, strict=True):
        np.testing.assert_array_equal(episode.observations, given.observations)
        np.testing.assert_array_equal(episode.actions.argmax(1) if "Cart" in name else episode.actions, given.actions)
        assert (episode.terminated, episode.truncated) == (given.terminations[-1], given.truncations[-1])
    split = cli("convert", path, "--out", "split", "--val-fraction", 0.3)
    assert (split["train"]["episodes"], split["val"]["episodes"]) == (4, 2)


def d4rl(path, **changes):
    """Nine steps: three that terminate, four that time out, and two that the recording cuts off."""
    steps = np.arange(9)
    arrays = {"observations": np.column_stack([steps, -steps]), "actions": steps[:, None] / 10, "rewards": 1.0 * steps}
    arrays |= {
        "terminals": steps == 2,
        "timeouts": steps == 6,
        "next_observations": arrays["observations"] + [1.0, -1.0],
    }
    arrays["next_observations"][[2, 6, 8], 0] -= 0.5
    with h5py.File(path, "w") as file:
        file.update({name: rows for name, rows in (arrays | changes).items() if rows is not None})
    return path


def test_a_d4rl_file_is_split_at_terminals_and_timeouts(tmp_path, cli):
    def described(folder):
        return [(one.observations[:, 0].tolist(), one.terminated, one.truncated) for one in EpisodeShards(folder)]

    cli("convert", d4rl(tmp_path / "a.hdf5"), "--out", "a")
    assert described("a") == [
        ([0, 1, 2, 2.5], True, False),
        ([3, 4, 5, 6, 6.5], False, True),
        ([7, 8, 8.5], False, False),
    ]
    cli("convert", d4rl(tmp_path / "c.hdf5", timeouts=None), "--out", "c")
    assert "first in row 6" in cli.messages and [one[0] for one in described("c")] == [one[0] for one in described("a")]
    cli("convert", d4rl(tmp_path / "b.hdf5", next_observations=None), "--out", "b")
    assert "2 episodes lose their last step" in cli.messages
    assert described("b") == [([0, 1, 2, 2], True, False), ([3, 4, 5, 6], False, True), ([7, 8], False, False)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rewards": np.where(np.arange(9) == 4, np.nan, 0)}, "episode a-1: its rewards are not finite at step 1"),
        ({"rewards": np.zeros(8)}, "one row for each step"),
        ({"rewards": np.zeros((9, 2))}, "episode a-0: it has 4 observations, 3 actions and 6 rewards"),
        ({"terminals": np.full(9, 0.99)}, "terminals must hold one 0 or 1"),
        ({"timeouts": np.zeros((9, 2))}, "timeouts must hold one 0 or 1"),
        ({"next_observations": np.full((9, 2), np.nan)}, "episode a-0: its observations are not finite"),
        ({"terminals": None}, "lacks terminals"),
        ({"observations": np.zeros((9, 4, 4))}, "no vectors"),
    ],
)
def test_a_bad_d4rl_file_is_refused_and_leaves_nothing(changes, cause, tmp_path, cli):
    message = cli.refuses("convert", d4rl(tmp_path / "a.hdf5", **changes), "--out", "out")
    assert "a.hdf5" in message and cause in message and not (tmp_path / "out").exists()


def test_a_cut_file_and_data_of_the_wrong_kind_are_refused(tmp_path, merge_logs, cli):
    path = d4rl(tmp_path / "a.hdf5")
    cli("convert", path, "--out", "episodes")
    assert "holds episodes, and this needs scenes" in cli.refuses(
        "train", "forecaster", "size=smoke", "data.train=episodes"
    )
    assert "holds scenes, and this needs episodes" in cli.refuses("train", "splt", f"data.train={merge_logs.folder}")
    path.write_bytes(path.read_bytes()[:900])
    assert "a.hdf5" in cli.refuses("convert", path, "--out", "out")


def test_an_episode_of_other_spaces_is_refused_by_name(tmp_path):
    arrays = {"observations": np.zeros((2, 3)), "actions": np.zeros((1, 1)), "rewards": np.zeros(1)}
    with pytest.raises(InputError, match="episode odd: has 3 observations"):
        write_episodes(
            [Episode(id="odd", terminated=True, truncated=False, **arrays)], Spaces(2, (0,), (1,)), tmp_path / "out"
        )
