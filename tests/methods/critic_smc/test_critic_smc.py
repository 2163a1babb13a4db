from typing import ClassVar

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn

import foreroad
from foreroad import OptimizerSettings, SmcSettings, View
from foreroad.datamodules import ReplayDataModule
from foreroad.features.example import example_entities
from foreroad.lightning_modules import CriticSmcModule, DrivingCriticModule, LogEvaluation, SoftQ
from foreroad.lightning_modules.soft_critic import SoftCritic
from foreroad.methods.critic_smc.driving.planner import CriticSettings
from foreroad.methods.critic_smc.driving.policy import FixedTraffic, moved
from foreroad.methods.critic_smc.driving.rollouts import rollout_metrics
from foreroad.methods.critic_smc.gates.policy import gates_model, stratified
from foreroad.methods.critic_smc.network import Critic
from foreroad.methods.forecaster.reward import touches
from foreroad.planning.smc import Model, moves, smc
from foreroad.runs.training import resume, train
from foreroad.simulation.tasks import gates
from tests.builders import highway, same_weights, scene_along
from tests.devices import OneDevice

PLACES, PENALTY, DISCOUNT = 5, 3.0, 0.9
GATES = gates.ARENAS["gates"]


class OneHot(nn.Linear):
    def forward(self, state):
        return super().forward(nn.functional.one_hot(state[:, 0].long(), PLACES).float())


class Corridor(SoftCritic):
    """A fair walk between a cliff at 0 and a goal at 4."""

    policy = graph = None

    def __init__(self, objective):
        learning = SoftQ(objective, discount=DISCOUNT, target_rate=0.2, penalty=PENALTY, particles=2, putative=(1, 2))
        super().__init__(
            Critic(OneHot(PLACES, 32), 32, (1.0,), PENALTY), learning, SmcSettings(), OptimizerSettings(5e-3, 0, 0)
        )

    def collect(self, collection):
        def ended(states):
            return states[..., 0] % (PLACES - 1) == 0

        model = Model(
            prior=lambda states, count, step: torch.randint(2, (*states.shape[:2], count, 1)) * 2.0 - 1,
            transition=lambda states, actions, step: states + actions * ~ended(states)[..., None],
            reward=lambda states, actions, onward, step: -PENALTY * ((onward[..., 0] == 0) & ~ended(states)),
            critic=lambda states, actions, step: self.critic(states.flatten(0, 1), actions.flatten(0, 1)).view(
                actions.shape[:3]
            ),
            ended=ended,
        )
        starts = torch.randint(1, PLACES - 1, (len(collection.seeds), 1)).float()
        state, action, next_state = moves(
            smc(model, starts, 6, "critic_smc", self.learning.collection_settings(collection.rng))
        )
        rows = {"state": state, "action": action, "next_state": next_state}
        rows |= {"infraction": next_state[..., 0] == 0, "terminal": ended(next_state)}
        return {name: column[~ended(state)].numpy() for name, column in rows.items()}

    def _next_actions(self, batch):
        return torch.tensor([[-1.0], [1.0]]).expand(len(batch["state"]), -1, -1), None


@pytest.mark.parametrize("objective", ["soft", "hard"])
def test_the_learned_q_matches_dynamic_programming(objective):
    value = np.zeros(PLACES)
    for _ in range(200):
        worth = DISCOUNT * value - PENALTY * (np.arange(PLACES) == 0)
        exact = np.column_stack([worth[:-2], worth[2:]])
        value[1:-1] = np.log(np.exp(exact).mean(1)) if objective == "soft" else exact.max(1)
    module = Corridor(objective)
    trainer = Trainer(
        max_steps=400, logger=False, enable_checkpointing=False, enable_progress_bar=False, limit_val_batches=0
    )
    trainer.fit(module, ReplayDataModule(batch_size=64, capacity=2000, episodes=30))
    learned = module.critic(torch.tensor([[1.0], [2.0], [3.0]]), torch.tensor([[-1.0], [1.0]]).expand(3, -1, -1))
    np.testing.assert_allclose(learned.detach(), exact, atol=0.03)


def test_the_split_head_equals_the_head_on_joined_codes():
    critic, states = CriticSmcModule(16).critic, torch.from_numpy(np.stack([GATES.start(seed) for seed in range(5)]))
    actions = torch.randn(5, 900, 2) / 50
    with torch.no_grad():
        codes = critic.encode_state(states)[:, None].expand(-1, 900, -1), critic.encode_action(actions / critic.unit)
        torch.testing.assert_close(
            critic(states, actions), -1000 * critic.head(torch.cat(codes, -1)).sigmoid()[..., 0], atol=1e-3, rtol=0
        )


@pytest.mark.parametrize(("hidden", "sizes"), [(None, {8, 16}), (8, {8})])
def test_the_states_encoder_has_hidden_layers_of_the_size_that_is_asked_for(hidden, sizes):
    critics = [CriticSettings(sees, width=8, hidden=hidden).build(1.0) for sees in ("entities", "raster")]
    for critic in (*critics, CriticSmcModule(width=8, hidden=hidden).critic):
        assert {one.out_features for one in critic.encode_state.modules() if isinstance(one, nn.Linear)} == sizes


def test_the_prior_fails_as_often_as_the_world_was_fixed_to():
    result = foreroad.drive(CriticSmcModule(8).policy("prior"), "gates", episodes=150)
    assert result["infraction_interval"][0] < 0.84 < result["infraction_interval"][1]
    assert result["infraction_rate"] + result["arrival_rate"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("ego", "move", "status"),
    [
        ((0.5, 0.45), (0.0, 0.1), gates.RUNNING),  # through the gate
        ((0.3, 0.45), (0.0, 0.1), gates.INFRACTION),  # over the barrier
        ((0.5, 0.5), (0.09, 0.0), gates.INFRACTION),  # into a post
        ((0.03, 0.2), (-0.02, 0.0), gates.INFRACTION),
        ((0.8, 0.11), (0.0, 0.0), gates.INFRACTION),  # the pursuer comes within reach
        ((0.8, 0.09), (0.0, 0.0), gates.RUNNING),
        ((0.5, 0.82), (0.0, 0.04), gates.ARRIVED),
    ],
)
def test_the_toy_world_judges_a_move_alike_in_numpy_and_torch(ego, move, status):
    state = np.array([*ego, 0.8, 0.21, *[10] * 8, 0, 0.5, 0.9, 0.5, 10, 10, 0.2, 0, 0, 0], np.float32)
    arrays = state, np.array(move, np.float32), np.zeros((5, 2), np.float32)
    after = GATES.advance(np, *arrays)
    assert after[gates.STATUS] == status
    np.testing.assert_allclose(GATES.advance(torch, *map(torch.from_numpy, arrays)), after, atol=1e-6)
    assert status == gates.RUNNING or (GATES.advance(np, after, *arrays[1:]) == after).all()


def test_a_constant_action_drives_a_circle_and_a_crossing_between_two_states_is_contact():
    ego = torch.tensor([0.0, 0.0, 0.0, 10.0, 1.0])
    for _ in range(10):
        ego = moved(ego, torch.tensor([0.0, np.pi / 2]), 0.1)
    np.testing.assert_allclose(ego[:3], [20 / np.pi, 20 / np.pi, np.pi / 2], atol=0.01)
    before, size = torch.tensor([[-5.0, 0, 0, 20, 1], [0, 0, 1.57, 0, 1]]), torch.tensor([[4.0, 2.0]] * 2)
    assert touches(before, before * torch.tensor([-1.0, 1, 1, 1, 1]), size)
    assert not touches(before, before, size)


def test_the_figures_of_sampled_paths():
    ends = torch.tensor([[3.0, 4.0], [0.0, 1.0], *[[1.0, 2.0]] * 4])
    found = rollout_metrics(ends[:, None], torch.tensor([True, *[False] * 5]), torch.zeros(6, 1, 2))
    expected = {"collision_rate": 1 / 6, "ade": 1.0, "mfd": 18**0.5, "progress": (6 + 4 * 5**0.5) / 6}
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected)


class Swerver:
    def __call__(self, seen, count):
        return torch.randn(len(seen.agents), count, 2) * torch.tensor([3.0, 0.05])


def test_smc_brakes_for_a_car_that_the_prior_runs_into():
    seen = example_entities(View(), 40, 2)
    seen.agents[:, :, 0] = torch.tensor([[0.0, 0, 0, 8, 1], [22.0, 0, 0, 0, 1]])
    traffic = FixedTraffic(seen, seen.agents.expand(-1, -1, 6, -1), 0.5)
    module = DrivingCriticModule(prior={"_target_": f"{__name__}.Swerver"})
    rates = [module.driver.sampler(name, SmcSettings(50, 4))(traffic)[1].float().mean() for name in ("prior", "smc")]
    assert rates[0] > 0.4
    assert rates[1] == 0


@pytest.mark.parametrize("name", DrivingCriticModule.policies)
def test_driving_runs_on_another_device(name):
    module = DrivingCriticModule(horizon=2, planner=SmcSettings(2, 3, 2, 2)).to("meta").eval()
    seen = type(seen := example_entities(module.view, 1, 4))(*(rows.to("meta") for rows in seen))
    with OneDevice(), torch.no_grad():
        assert module.policy(name).choose(seen, np.random.default_rng(0)).skills.is_meta


def test_a_users_prior_trains_a_raster_critic_and_is_scored_and_drawn(cli, runs, quick, tmp_path):
    own = [f"model.prior={{_target_: {__name__}.Swerver}}", "pretrain=null", "checkpoint.monitor=null"]
    run = train("critic_smc_raster", [*quick, *own], runs / "own").path
    assert "--allow-import" in cli.refuses("evaluate", run)
    result = cli("evaluate", run, "policy=critic_control", "--picture", "critic.png", "--allow-import")
    assert (result["samples"], result["mfd"] > 1, (tmp_path / "critic.png").exists()) == (6, True, True)
    assert "only policy" in cli.refuses("evaluate", run, "suite=merge", "--picture", "more.png", "--allow-import")


def test_workers_change_no_bit_and_actors_may_run_beside_the_learner(runs):
    keys = ["size=smoke", "callbacks.closed_loop=null", "checkpoint.monitor=null", "data.rounds=2"]
    alone, forked = (train("critic_smc", [*keys, f"data.workers={count}"], runs / str(count)) for count in (0, 2))
    assert same_weights(alone.last, forked.last)
    loose = train("critic_smc", [*keys, "data.workers=2", "data.deterministic=false"], runs / "loose")
    state = torch.load(resume(loose.path, ["trainer.max_steps=30"]).last, weights_only=True)["ReplayDataModule"]
    assert 7 <= state["begun"] <= 11


def test_particles_from_stratified_actions_follow_the_prior_where_nothing_threatens():
    model, start = gates_model(GATES, GATES.start(0)[None], CriticSmcModule().critic, 0.0)
    model = stratified(GATES, model._replace(critic=lambda states, actions, step: 0 * actions[..., 0]), start, 32, 3.4)
    actions, states = model.prior(start[None], 32, 0), start.expand(1, 32, -1)
    factors = model.critic(start[None], actions, 0)[0]
    squares = ((actions[0, 0] - GATES.drift(start)) / GATES.noise).square().sum(-1)
    assert float(factors[0].softmax(0) @ squares) == pytest.approx(2.0, abs=0.1)  # of two standard normals
    # SMC then weighs a particle by its reward less its factor, which must not undo that choice.
    torch.testing.assert_close(model.reward(states, actions[0], states, 0), factors, atol=1e-4, rtol=0)


class Coasting:
    """A prior that notes the routes that it is shown."""

    routes: ClassVar[list] = []

    def __call__(self, seen, count):
        self.routes.append(seen.route)
        return torch.zeros(len(seen.route), count, 2)


@pytest.mark.parametrize(("route", "offset"), [("recorded", 0.0), ("lanes", -1.0)])
def test_the_driving_critic_is_scored_with_the_kind_of_route_that_is_asked_for(route, offset, tmp_path):
    road = highway()
    aside = float(road.lanes[0].line[0, 1]) + 1.0
    logs = foreroad.write_shards([scene_along([[10, aside], [120, aside]], road)], tmp_path / "logs")
    module, routes = DrivingCriticModule(horizon=1, prior={"_target_": f"{__name__}.Coasting"}).eval(), Coasting.routes
    routes.clear()
    assert module.evaluate_logs(LogEvaluation(logs, lambda: None, "prior", None, 0, route, None))["route"] == route
    assert "route" in module.log_keys
    assert routes[0][0, -1, 1].item() == pytest.approx(offset, abs=0.05)
