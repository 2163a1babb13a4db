import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from foreroad import EpisodeShards
from foreroad.evaluation.closed_loop import summarise
from foreroad.evaluation.running import run_episodes
from foreroad.runs.generating import generate
from foreroad.simulation.suites.registry import find_suite
from foreroad.simulation.tasks.braking import Follower
from foreroad.simulation.tasks.task import TASKS


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_task_passes_gymnasiums_checks(name):
    check_env(TASKS[name].make().unwrapped, skip_render_check=True)


@pytest.mark.parametrize(("headway", "expected", "crashes"), [(0.6, 78.644, 0), (0.45, 74.639, 5), (0.75, 77.721, 0)])
def test_idm_earns_the_reference_returns_on_the_authors_hundred_starts(headway, expected, crashes):
    summary = summarise(list(run_episodes(Follower(headway), find_suite("braking"), range(100))))
    assert summary["return"] == pytest.approx(expected, abs=5e-4)
    assert round(100 * summary["crash_rate"]) == crashes


def test_the_lane_autopilot_arrives_and_ignoring_lights_and_leaders_does_not():
    class Blind:
        def reset(self, seed, limit):
            self.autopilot = TASKS["lanes"].agent("autopilot")
            self.autopilot.reset(seed, limit)

        def act(self, observation, reward):
            return [self.autopilot.act(observation, reward)[0], 10.0]

    careful, blind = (
        summarise(list(run_episodes(agent, find_suite("lanes"), range(12))))
        for agent in (TASKS["lanes"].agent("autopilot"), Blind())
    )
    assert careful["success_rate"] == 1 and blind["crash_rate"] > 0.8


def test_generated_episodes_are_those_of_gymnasium_with_their_kind_of_ending(tmp_path, cli):
    for name, terminated in (("CartPole-v1", True), ("Pendulum-v1", False)):
        assert cli("generate", name, "--episodes", 2, "--out", name)["episodes"] == 2
        episode, env = EpisodeShards(name)[1], gymnasium.make(name)
        seen = [env.reset(seed=1)[0]]
        seen += [env.step(action.argmax() if terminated else action)[0] for action in episode.actions]
        np.testing.assert_array_equal(episode.observations, seen)
        assert (episode.terminated, episode.truncated) == (terminated, not terminated)


def test_the_replay_of_sac_in_hopper_replays(tmp_path):
    episode = generate("Hopper-v5", 3, tmp_path / "out", policy="sac")[2]
    env = gymnasium.make("Hopper-v5")
    env.reset(seed=2)
    np.testing.assert_allclose([env.step(action)[1] for action in episode.actions], episode.rewards, atol=1e-5)


def test_a_learning_data_policy_stops_at_its_return_or_says_that_it_fell_short(tmp_path, capsys):
    """Ten random episodes of the pendulum earn far more than -5,000, and none can earn more than zero."""
    assert len(generate("Pendulum-v1", 50, tmp_path / "early", policy="quick_sac", until_return=-5000.0)) == 10
    assert "did not reach" not in capsys.readouterr().err
    assert len(generate("Pendulum-v1", 11, tmp_path / "short", policy="quick_sac", until_return=1.0)) == 11
    assert "did not reach until_return=1 within 11 episodes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["generate", "FrozenLake-v1", "--episodes", 1, "--out", "out"], "must be one vector"),
        (["generate", "braking", "--episodes", 1, "--until-return", 5, "--out", "out"], "not for data_policy"),
        (["evaluate", "best_idm", "suite=lanes"], "lanes: unknown policy 'best_idm'"),
        (["evaluate", "random", "suite=merge"], "merge: unknown policy 'random'"),
        (["evaluate", "best_idm", "--video", "out.mp4"], "--video films scenes"),
        (["train", "splt", "generate.suite=merge"], "must be a task of state vectors"),
        (["train", "splt", "callbacks.closed_loop.suite=lanes"], "lanes has 6 observations"),
        (["train", "forecaster", "callbacks.closed_loop.suite=braking"], "needs scenes"),
    ],
)
def test_a_policy_that_does_not_fit_its_task_is_refused(words, cause, cli):
    assert cause in cli.refuses(*words)
