import itertools
import math

import numpy as np
import pytest
import torch

from foreroad.planning.smc import Model, SmcSettings, moves, plan, smc, systematic, trace
from tests.devices import OneDevice

OBSERVED, NOISE = (0.8, -0.5, 1.5, 2.0), 0.7


def kalman(mean, observed):
    """The log-likelihood of observations of a unit random walk from a known place."""
    variance, total = 0.0, 0.0
    for seen in observed:
        variance += 1.0
        spread = variance + NOISE**2
        total = total - ((seen - mean) ** 2 / spread + math.log(2 * math.pi * spread)) / 2
        mean, variance = mean + variance / spread * (seen - mean), variance * NOISE**2 / spread
    return total


def likelihood(place, step):
    return -(((place - OBSERVED[step]) / NOISE) ** 2 + math.log(2 * math.pi * NOISE**2)) / 2


def exact(states, actions, step):
    place = states + actions[..., 0]
    return likelihood(place, step) + kalman(place, OBSERVED[step + 1 :])


def walk(critic=None):
    return Model(
        prior=lambda states, count, step: torch.randn(*states.shape[:2], count, 1, device=states.device),
        transition=lambda states, actions, step: states + actions,
        reward=lambda states, actions, moved, step: likelihood(moved[..., 0], step),
        critic=critic,
    )


def wrong(states, actions, step):
    return (states + 2 * actions[..., 0]).sin() - 3.0


@pytest.mark.parametrize(
    ("method", "critic", "particles", "actions"),
    [
        ("smc", None, 6, 1),
        ("smc", None, 3, 4),
        ("rejection", None, 1, 1),
        ("critic_smc", exact, 3, 4),
        ("critic_smc", wrong, 6, 4),
        ("critic_control", exact, 1, 4),
        ("value_smc", exact, 6, 1),
        ("value_smc", wrong, 6, 1),
    ],
)
def test_the_evidence_is_unbiased_against_the_kalman_filter(method, critic, particles, actions):
    settings = SmcSettings(particles, actions, tries=20, value_actions=4)
    found = smc(walk(critic), torch.zeros(40_000, 1), 4, method, settings)
    ratios = (found.log_evidence.double() - kalman(0.0, OBSERVED)).exp()
    error = ratios.std() / len(ratios) ** 0.5
    assert error < 0.02
    assert abs(ratios.mean() - 1) < 3.5 * error


def test_the_exact_critic_lowers_the_variance():
    spreads = [
        smc(walk(critic), torch.zeros(2000, 1), 4, "critic_smc", SmcSettings(4, 64)).log_evidence.std()
        for critic in (exact, wrong)
    ]
    assert spreads[0] < spreads[1] / 4


def test_plans_follow_the_smoothing_distribution_and_their_own_actions():
    found = plan(walk(wrong), torch.zeros(3000, 1), 4, "critic_smc", SmcSettings(200, 2))
    covariance = np.minimum.outer(*[np.arange(1.0, 5.0)] * 2)
    smoothed = covariance @ np.linalg.solve(covariance + NOISE**2 * np.eye(4), OBSERVED)
    np.testing.assert_allclose(found.states[:, 0, 1:, 0].mean(0), smoothed, atol=0.05)
    torch.testing.assert_close(found.states[:, :, 1:], found.actions.cumsum(2))


def test_every_move_joins_a_particle_to_its_parent():
    states, actions, following = moves(smc(walk(exact), torch.zeros(2, 1), 4, "critic_smc", SmcSettings(5, 3)))
    assert states.shape == (2, 20, 1)
    torch.testing.assert_close(states + actions, following)


def test_systematic_resampling_rounds_each_share_up_or_down():
    weights = torch.rand(200, 7) * (torch.arange(7) % 3 > 0)
    weights /= weights.sum(1, keepdim=True)
    counts = torch.nn.functional.one_hot(systematic(weights, 10), 7).sum(1)
    assert ((counts - 10 * weights).abs() < 1 + 1e-4).all()
    assert (counts[:, ::3] == 0).all()


def test_the_effective_size_counts_the_candidates_that_share_the_weight():
    model = walk(lambda states, actions, step: torch.tensor([0.0, 0.0, -1e4, -math.inf]).expand(actions.shape[:3]))
    assert smc(model, torch.zeros(1, 1), 1, "critic_smc", SmcSettings(3, 4)).effective_size.item() == pytest.approx(6)


@pytest.mark.parametrize(
    ("method", "penalty"), list(itertools.product(["critic_smc", "value_smc", "smc", "rejection"], [1000.0, math.inf]))
)
def test_when_every_particle_commits_an_infraction_the_plan_says_so_without_nan(method, penalty):
    model = walk(lambda states, actions, step: actions[..., 0] - penalty)
    model = model._replace(reward=lambda states, actions, moved, step: torch.where(moved[..., 0] > -50, -penalty, 0))
    starts, settings = torch.tensor([[0.0], [-100.0]]), SmcSettings(4, 3, tries=5, value_actions=2)
    particles = smc(model, starts, 3, method, settings)
    assert not any(one.isnan().any() for one in particles)
    assert particles.log_evidence[0] < -2000
    assert trace(particles, torch.zeros(2, 1, dtype=torch.long), 1000.0).infraction.tolist() == [[True], [False]]


@pytest.mark.parametrize("method", ["critic_smc", "critic_control", "value_smc", "smc", "rejection", "prior"])
def test_it_runs_on_another_device(method):
    model = walk(wrong)._replace(ended=lambda states: states[..., 0] > 9)
    with OneDevice():
        found = plan(model, torch.zeros(2, 1, device="meta"), 4, method, SmcSettings(3, 2, 4, 2))
    assert (found.states.is_meta, found.states.shape) == (True, (2, 1, 5, 1))
