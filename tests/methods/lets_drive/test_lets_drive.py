from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from foreroad import CrowdPlanner, PriorSettings, drive
from foreroad.lightning_modules import Entropy, LetsDriveModule
from foreroad.methods.lets_drive.collect import labelled_episode
from foreroad.methods.lets_drive.policy import CrowdPolicy
from foreroad.runs.training import train
from foreroad.simulation.suites.registry import find_suite

SMALL = PriorSettings(((4, 8, 8),), 32)


@pytest.fixture(scope="module")
def rows():
    return labelled_episode(
        CrowdPolicy(CrowdPlanner(2, 4, 2, agents=8), None, "sampling"), find_suite("crowd"), 0, 0.5
    )[0]


def fitted(module, rows, steps):
    batch = module.batch_of(rows | {"weight": np.ones(len(rows["best"]), np.float32)})
    optimizer = torch.optim.Adam(
        [{"params": module.networks.parameters()}, {"params": [module.log_temperature], "lr": 0.03}], 3e-3
    )
    if module.reinforced:
        optimizer.add_param_group({"params": module.critics.parameters()})
    for _ in range(steps):
        optimizer.zero_grad()
        (figures := module.losses(batch))["loss"].backward()
        optimizer.step()
    return batch, figures


def test_real_rows_chain_and_virtual_rows_have_labels_alone(rows):
    real = np.flatnonzero(rows["real"] & ~rows["terminal"])
    assert 5 < len(real) < len(rows["real"]) - 2
    np.testing.assert_array_equal(rows["next_boxes"][real], rows["boxes"][real + 1])
    np.testing.assert_allclose(rows["next_speeds"][real, 1], rows["speeds"][real, 0], atol=2e-3)
    assert (rows["value"] <= 0).all()
    assert (rows["reward"][real] <= 0.05 * rows["next_speeds"][real, 0] + 1e-3).all()


def test_supervision_fits_both_factors_and_holds_the_entropy_at_its_target(rows):
    some = {name: one[:16].copy() for name, one in rows.items()}
    some["value"][:, 1] = -1500.0 * (np.arange(16) % 4 == 0)
    module = LetsDriveModule(network=SMALL, entropy=Entropy(0.65, 0.65))
    batch, figures = fitted(module, some, 400)
    probabilities, values = module.networks(batch["images"], batch["speeds"])
    assert figures["entropy"].item() == pytest.approx(0.65 * np.log(9), abs=0.08)
    assert (probabilities.argmax(1) == batch["best"]).float().mean() > 0.9
    np.testing.assert_allclose(values.detach(), some["value"], rtol=0.1)


def test_soft_masks_give_the_mean_cost_of_a_collision_that_is_unlikely(rows):
    same = {name: one[[0] * 10] for name, one in rows.items()}
    same["value"][:, 1] = [-3000.0] * 2 + [0.0] * 8
    module = LetsDriveModule(network=replace(SMALL, soft_masks=True))
    batch, _ = fitted(module, same, 300)
    assert module.networks.values(batch["images"], batch["speeds"])[0, 1].item() == pytest.approx(-600, rel=0.05)
    module.networks.soft_masks = False
    assert module.networks.values(batch["images"], batch["speeds"])[0, 1] == 0


class Fearful:
    """Expects a collision in proportion to the ego's speed."""

    on_cpu = True

    def probabilities(self, seen):
        return np.full((len(seen["speeds"]), 9), 1 / 9)

    def values(self, seen):
        return np.column_stack([np.full(len(seen["speeds"]), -10.0), -30.0 * seen["speeds"][:, 0]])


def test_caution_trades_speed_for_the_learned_risk():
    bold, cautious = (
        drive(CrowdPolicy(CrowdPlanner(2, 4, 1, agents=8, caution=caution), Fearful()), "crowd", 1)["speed"]
        for caution in (0.0, 1.0)
    )
    assert cautious < bold / 2


def test_a_slowed_search_keeps_to_its_share_of_the_speed_limit():
    speeds, policy = [], CrowdPolicy(CrowdPlanner(scenarios=1, depth=2, expansions=1, agents=1, speed_share=0.25))
    with policy.on_decision(lambda decision: speeds.append(decision.situation.states[0, 0]["speed"])):
        drive(policy, "crowd", episodes=1)
    assert max(speeds[8:]) == pytest.approx(6 / 4, abs=0.01)


def test_heeding_rollouts_keeps_a_collision_that_the_network_does_not_expect():
    policy, situations = CrowdPolicy(CrowdPlanner(2, 4, 1, agents=1)), []
    policy.reset([0])
    with policy.on_decision(lambda decision: situations.append(decision.situation)):
        policy.act(find_suite("crowd").world([0]).observe())
    ego, other = situations[0].states.T
    ego["speed"], other["speed"], other["desired"], other["attentive"], other["lane"] = 6.0, 0.0, 0.0, False, -1
    other["x"], other["y"] = ego["x"] + 6 * ego["cos"], ego["y"] + 6 * ego["sin"]
    # A wall that is too near to stop for, and beyond the first step.
    other["cos"], other["sin"], other["length"], other["width"] = ego["cos"], ego["sin"], 0.5, 12.0
    heeded, hidden = (
        situations[0].search(CrowdPlanner(2, 4, 1, heed_rollouts=heed, caution=0), Fearful(), np.random.default_rng(0))
        for heed in (True, False)
    )
    assert (heeded.value[1] < -500, hidden.value[1]) == (True, 0)


def test_the_entropys_target_is_annealed(rows, monkeypatch):
    module = LetsDriveModule(network=SMALL, entropy=Entropy(0.9, 0.5, 100))
    batch = module.batch_of(rows | {"weight": np.ones(len(rows["best"]), np.float32)})
    for step, share in ((0, 0.9), (50, 0.7), (300, 0.5)):
        monkeypatch.setattr(LetsDriveModule, "global_step", step)
        figures = module.losses(batch)
        (slope,) = torch.autograd.grad(figures["loss"], module.log_temperature)
        assert (figures["entropy"] - slope).item() == pytest.approx(share * np.log(9), abs=1e-4)


def test_the_critics_target_is_the_soft_value_of_the_next_state(rows):
    module = LetsDriveModule(network=SMALL, learner="reinforced")
    with torch.no_grad():
        for network, value in zip(
            [module.networks.policy, *module.critics, *module.targets], (0, 1, 1, 3, 2), strict=True
        ):
            network.head[-1].weight.zero_()
            network.head[-1].bias.fill_(value)
    one = {name: column[:1] for name, column in rows.items()} | {"weight": np.ones(1, np.float32)}
    target = one["reward"][0] + 0.95 * (2 + 0.05 * np.log(9))
    assert module.losses(module.batch_of(one))["critic"].item() == pytest.approx(2 * (1 - target) ** 2, rel=1e-4)


def test_discrete_sac_finds_the_softmax_of_one_step_rewards(rows):
    some = {name: one[[0] * 9] for name, one in rows.items()}
    some |= {
        "action": np.arange(9),
        "reward": np.linspace(-1, 0, 9, dtype=np.float32),
        "terminal": np.ones(9, bool),
        "legal": np.ones((9, 9), bool),
    }
    module = LetsDriveModule(network=SMALL, learner="reinforced", entropy=Entropy(0.8, 0.8))
    batch, figures = fitted(module, some, 400)
    expected = (batch["reward"] / figures["temperature"]).softmax(0)
    torch.testing.assert_close(module.networks(batch["images"], batch["speeds"])[0][0], expected, atol=0.02, rtol=0)


def test_onnx_runtime_gives_the_priors_of_torch(rows):
    module, seen = (
        LetsDriveModule(network=SMALL).eval(),
        {"boxes": rows["boxes"][:3], "speeds": rows["speeds"][:3].astype("f")},
    )
    fast = module.policy().priors
    module.runtime = "torch"
    for name in ("probabilities", "values"):
        np.testing.assert_allclose(
            getattr(fast, name)(seen), getattr(module.policy().priors, name)(seen), rtol=1e-3, atol=1e-3
        )


def test_the_search_alone_is_filmed_without_a_run(cli):
    keys = ["suite=merge", "episodes=1", "planner.expansions=1", "decisions=true", "--video"]
    result = cli("evaluate", "pomdp", *keys, "why.gif")
    with Image.open("why.gif") as video:
        assert video.n_frames == pytest.approx(result["seconds"] / 0.3, abs=1)
    assert "needs a run or pomdp" in cli.refuses("evaluate", "autopilot", *keys, "other.gif")


def test_its_decisions_are_filmed_and_it_drives_another_suite(cli, runs):
    run = train(
        "lets_drive", ["size=smoke", "callbacks.closed_loop=null", "checkpoint.monitor=null"], runs / "run"
    ).path
    result = cli("evaluate", run, "suite=merge", "episodes=1", "decisions=true", "--video", "why.gif")
    with Image.open("why.gif") as video:
        assert video.n_frames == pytest.approx(result["seconds"] / 0.3, abs=1)
    assert "expansions or seconds" in cli.refuses("evaluate", run, "planner.expansions=null")


def test_a_closed_loop_run_refuses_to_monitor_a_validation_loss_before_it_trains(cli, runs):
    message = cli.refuses("train", "lets_drive", "size=smoke", "checkpoint.monitor=val/loss", "--out", runs / "run")
    assert "unknown metric 'val/loss'" in message
    assert not (runs / "run").exists()
