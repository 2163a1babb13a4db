import math

import numpy as np
import pytest
import torch
from torch import distributions, nn

import foreroad
from foreroad import Episode, OptimizerSettings, Spaces, write_episodes
from foreroad.lightning_modules import FineTuning, Mb2poModule
from foreroad.methods.mb2po.awac import Awac, Mixture
from foreroad.methods.mb2po.ensemble import Dynamics, Ensemble, Transitions
from foreroad.networks.scales import Scales
from foreroad.runs.training import train

SPACES = Spaces(1, (-1.0,), (1.0,))


def test_the_squashed_mixture_has_torchs_density_and_its_samples_follow_it():
    mixture = Mixture(torch.randn(1, 5), torch.randn(1, 5, 2), -torch.rand(1, 5, 2))
    components = distributions.Independent(distributions.Normal(mixture.mean[0], mixture.log_sd[0].exp()), 1)
    plain = distributions.MixtureSameFamily(distributions.Categorical(logits=mixture.logits[0]), components)
    theirs, actions = (
        distributions.TransformedDistribution(plain, distributions.TanhTransform()),
        torch.rand(7, 2) * 1.8 - 0.9,
    )
    torch.testing.assert_close(mixture.log_density(actions), theirs.log_prob(actions))
    ours = Mixture(*(one.expand(40_000, *one.shape[1:]) for one in mixture)).sample()
    torch.testing.assert_close(torch.std_mean(ours, 0), torch.std_mean(theirs.sample([40_000]), 0), atol=0.02, rtol=0)


def test_the_average_of_a_mixture_of_narrow_components_is_the_mean_of_its_samples():
    mixture = Mixture(torch.randn(1, 5), torch.randn(1, 5, 2), torch.full((1, 5, 2), -9.0))
    samples = Mixture(*(one.expand(40_000, *one.shape[1:]) for one in mixture)).sample()
    torch.testing.assert_close(mixture.average()[0], samples.mean(0), atol=0.02, rtol=0)


def test_the_batched_ensemble_is_its_members_one_by_one():
    ensemble, rows = Ensemble(3, (2, 4, 5), nn.ReLU()), torch.randn(6, 2)
    (first, second), biases = ensemble.weights, [bias.data.normal_() for bias in ensemble.biases]
    alone = [(rows @ first[one] + biases[0][one]).relu() @ second[one] + biases[1][one] for one in range(3)]
    torch.testing.assert_close(ensemble(rows), torch.stack(alone))


def test_an_imagined_reward_loses_the_largest_members_spread():
    dynamics, scales, rows = Dynamics(SPACES, 2, ()), Scales(SPACES), torch.zeros(5, 1)
    scales.change.moments[1] = 2.0
    dynamics.ensemble.biases[0].data[1, 0, 2:4] = -3.0
    spreads = dynamics(scales, rows, rows).log_sd[0, 0].exp().tolist()
    rewards = []
    for penalty in (0.0, 3.0):
        torch.manual_seed(0)
        rewards.append(dynamics.step(scales, rows, rows, penalty).reward)
    assert (rewards[0] - rewards[1]).tolist() == pytest.approx([3 * math.hypot(2 * spreads[0], spreads[1])] * 5)


def test_with_a_beta_of_one_the_ensembles_means_get_the_gradient_of_the_squared_error():
    dynamics, scales = Dynamics(SPACES, 1, ()), Scales(SPACES)
    seen = Transitions(torch.randn(9, 1), torch.randn(9, 1), torch.randn(9), torch.randn(9, 1), torch.zeros(9))
    predicted, (weights,) = dynamics(scales, seen.observation, seen.action), dynamics.ensemble.weights
    error = predicted.mean - torch.column_stack([seen.next_observation - seen.observation, seen.reward])
    (plain,) = torch.autograd.grad(error.square().mean() / 2, weights)
    (ours,) = torch.autograd.grad(dynamics.losses(scales, seen, 1.0)["model_nll"], weights)
    torch.testing.assert_close(ours[..., :2] * (2 * predicted.log_sd).exp().mean(), plain[..., :2])


def test_the_ensemble_has_a_learning_rate_of_its_own_between_awacs_stages():
    optimizer = OptimizerSettings(1e-3, warmup_steps=0, decay_steps=10**9)
    share = Mb2poModule(SPACES, fine_tuning=FineTuning(10, 50, model_rate=4e-3), optimizer=optimizer)._schedule()
    assert [share(step) for step in (9, 10, 35, 60)] == pytest.approx([1, 4, 2, 1])


def test_s6_critics_bootstrap_unless_the_step_terminated():
    awac, zeros = Awac(SPACES, (), 1), torch.zeros(1, 1)
    for critics, values in ((awac.critics, [0.0, 0.0]), (awac.targets, [10.0, 20.0])):
        critics.weights[0].data.zero_()
        critics.biases[0].data[:, 0, 0] = torch.tensor(values)
    for terminal, target in ((0.0, 1 + 0.5 * 10), (1.0, 1)):
        seen = Transitions(zeros, zeros, torch.ones(1), zeros, torch.tensor([terminal]))
        assert awac.losses(Scales(SPACES), seen, 0.5, 1.0)["critic"].item() == pytest.approx(target**2)


def test_fine_tuning_leaves_the_data_for_the_best_action_where_awac_stops_at_its_closed_form(runs, tmp_path):
    """Logged actions are N(-0.3, 0.2²), and the reward is -4 (a - 0.3)². AWAC's optimum is their product."""
    actions = np.random.default_rng(0).normal(-0.3, 0.2, 600).clip(-0.99, 0.99)
    episodes = [
        Episode(
            id=str(n),
            observations=np.zeros((2, 1)),
            actions=[[a]],
            rewards=[-4 * (a - 0.3) ** 2],
            terminated=True,
            truncated=False,
        )
        for n, a in enumerate(actions)
    ]
    logs = write_episodes(episodes, SPACES, tmp_path / "logs").folder
    keys = [
        "size=smoke",
        f"data.train={logs}",
        f"data.val={logs}",
        "callbacks.closed_loop=null",
        "checkpoint={monitor: null, every_n_steps: 1000}",
    ]
    keys += [
        "data.batch_size=128",
        "data.windows_per_episode=1",
        "model.network.components=1",
        "model.optimizer={learning_rate: 0.01, decay_steps: 1000000}",
        "model.temperature=1",
    ]
    keys += ["trainer={limit_val_batches: 0, log_every_n_steps: 100}"]
    tuning = "model.fine_tuning={awac_steps: 200, model_steps: 300, iteration_steps: 20, rollouts: 200, horizon: 1}"

    def action(name, *more):
        return (
            foreroad.load(train("mb2po", [*keys, *more], runs / name).path)
            .policy()
            .act(np.zeros(1, np.float32), 0.0)[0]
        )

    assert action("awac", "model.fine_tuning=null", "trainer.max_steps=400") == pytest.approx(
        (-0.3 * 25 + 0.3 * 8) / 33, abs=0.05
    )
    assert action("mb2po", tuning, "trainer.max_steps=900") > 0.1
