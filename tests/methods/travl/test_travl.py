import numpy as np
import pytest
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch.distributions import Categorical

from foreroad import LaneReward, Lattice, Raster, TravlSettings, load
from foreroad.lightning_modules import CollectionRound, TravlModule, ValueLearning
from foreroad.logs.replay import Replay
from foreroad.methods.travl.inputs import Valuer
from foreroad.methods.travl.losses import scores
from foreroad.methods.travl.network import TrajectoryScorer
from foreroad.runs.training import train
from tests.devices import OneDevice

SMALL = TravlSettings(Raster(32, 16, 66.0, 30.0, 12.0), ((8, 2),), ((8, 2, 1),), 8, 32)


def gathered(module, seeds):
    replay = Replay(1000, 0.0)
    replay.add(module.collect(CollectionRound(seeds, 0, np.random.default_rng(0), None)))
    return replay


def test_rows_sum_a_horizons_rewards_bootstrap_after_it_and_fit_in_a_gigabyte():
    replay = gathered(TravlModule(learner="imitation", network=SMALL), [0])
    rows = {name: one[: len(replay)] for name, one in replay.columns.items()}
    assert sum(one[0].nbytes for one in rows.values()) * 100_000 < 1e9
    np.testing.assert_array_equal(rows["next_start"][:-6], rows["start"][6:])
    np.testing.assert_allclose(
        rows["bootstrap_discount"][[0, -2, -1]], 0.95 ** np.array([6, 2, 1]), rtol=1e-6
    )  # it only reached the goal
    assert rows["n_step_return"][-7] == pytest.approx(
        0.6 * 10 * (0.95 ** np.arange(6)).sum(), rel=0.03
    )  # at the limit, in lane


def test_nothing_follows_a_crash():
    module = TravlModule(network=SMALL, lattice=Lattice(speed_changes=(6.0,), offsets=(0.0,)))
    replay = gathered(module, [3])  # into a braking lead
    assert (replay.columns["bootstrap_discount"][len(replay) - 7 : len(replay)] > 0).tolist() == [True] + [False] * 6
    assert replay.columns["n_step_return"][len(replay) - 1] == -40


def test_features_are_read_at_the_waypoint():
    scorer = TrajectoryScorer(SMALL, horizon=1)
    rows, columns = torch.meshgrid(-28.5 + 12 * torch.arange(8.0), -11.25 + 6 * torch.arange(4.0), indexing="ij")
    places = torch.tensor([[[[10.0, 2.0]], [[-20.0, -5.0]]]])
    torch.testing.assert_close(scorer._read(torch.stack([rows, columns])[None], places), places)


@pytest.mark.parametrize("form", ["squared", "cross_entropy"])
def test_the_counterfactual_term_teaches_the_rewards_of_trajectories_never_driven(form):
    module = TravlModule(network=SMALL, reward=LaneReward(), learning=ValueLearning(form=form))
    batch = module.batch_of(gathered(module, [9, 14]).draw(4, 0.0, np.random.default_rng(0)))
    optimizer = torch.optim.Adam(module.scorer.parameters(), 3e-3)
    for _ in range(150):
        optimizer.zero_grad()
        module.losses(batch)["loss"].backward()
        optimizer.step()
    rewards, returns = (
        one.masked_fill(~batch["feasible"], -1e4) for one in (scores(module.scorer, batch)[0], batch["returns"])
    )
    assert (returns.amax(1) - returns.gather(1, rewards.argmax(1, keepdim=True))[:, 0]).mean() < 3


@pytest.mark.parametrize("form", ["squared", "cross_entropy"])
def test_with_the_papers_settings_the_loss_is_equation_7_and_bootstraps_from_the_best_of_all_trajectories(form):
    module = TravlModule(network=SMALL, learning=ValueLearning(2.0, form, 0.5, candidates=None, error_unit=1.0))
    module.target.load_state_dict(TrajectoryScorer(SMALL, module.lattice.horizon).state_dict())
    rows = gathered(module, [9]).draw(4, 0.0, np.random.default_rng(0))
    batch = module.batch_of(rows)
    later = {name: rows[f"next_{name}"] for name in ("agents", "lanes", "reference", "start")}
    beyond = rows["bootstrap_discount"] * Valuer(module.target, module.raster, module.lattice)(later).max(1)
    assert beyond.any()
    rewards, values = (one.detach().double() for one in scores(module.scorer, batch))
    expected = dict.fromkeys(("q_learning", "counterfactual", "lagrangian"), 0.0)
    for row, feasible in enumerate(batch["feasible"]):
        ours, true = rewards[row, feasible], batch["returns"][row, feasible].double()
        divergence = torch.distributions.kl_divergence(Categorical(logits=true), Categorical(logits=ours))
        expected["counterfactual"] += 2.0 * ((ours - true).square().mean() if form == "squared" else divergence)
        expected["q_learning"] += (rewards[row, 0] + values[row, 0] - rows["n_step_return"][row] - beyond[row]) ** 2
        expected["lagrangian"] += 0.5 * (values[row, 0] - beyond[row]) ** 2
    found = module.losses(batch)
    for name, total in (expected | {"loss": sum(expected.values())}).items():
        assert found[name].item() == pytest.approx(total.item() / 4, rel=1e-4)


def test_the_target_can_take_the_best_of_all_trajectories_while_the_counterfactuals_are_a_few():
    module = TravlModule(network=SMALL, learning=ValueLearning(candidates=3, best_of_all=True))
    rows = gathered(module, [9]).draw(4, 0.0, np.random.default_rng(0))
    batch, later = (
        module.batch_of(rows),
        {name: rows[f"next_{name}"] for name in ("agents", "lanes", "reference", "start")},
    )
    best = torch.stack(scores(module.target, batch, "next_")).sum(0).masked_fill(~batch["next_feasible"], -1e4).amax(1)
    np.testing.assert_allclose(best, Valuer(module.target, module.raster, module.lattice)(later).max(1), rtol=1e-4)
    assert batch["returns"].shape == (4, 1 + 3)


@pytest.mark.parametrize("learner", ["q_trajectory", "q_control", "imitation"])
def test_a_baseline_learns_on_another_device_drives_and_exports(learner, cli, runs, call_at):
    batches = []
    keys = [
        "size=smoke",
        f"model.learner={learner}",
        "trainer.max_steps=2",
        call_at({0: lambda _, batch: batches.append(batch)}),
    ]
    run = train("travl", keys, runs / "run").path
    assert cli("export", run, "--out", "out", "--format", "pt2")["largest_difference"] < 1e-3
    module = load(run).to("meta")
    with OneDevice():
        module.losses(move_data_to_device(batches[0], module.device))["loss"].backward()
    assert all(one.grad is not None for one in module.scorer.parameters())


def test_its_candidates_are_drawn_in_any_suite(cli, runs, tmp_path):
    run = train("travl", ["size=smoke", "trainer.max_steps=2"], runs / "run").path
    assert cli("evaluate", run, "suite=merge", "episodes=10", "--picture", "candidates.png")["progress"] > 0.1
    assert (tmp_path / "candidates.png").stat().st_size > 10_000


def test_q_control_logs_the_value_of_the_controls_that_were_taken():
    module = TravlModule(learner="q_control", network=SMALL)
    batch = module.batch_of(gathered(module, [9]).draw(4, 0.0, np.random.default_rng(0)))
    batch["choice"][:] = 5
    (values,) = module.scorer(batch["images"], batch["start"])
    torch.testing.assert_close(module.losses(batch)["value"], values[:, 5].mean())
