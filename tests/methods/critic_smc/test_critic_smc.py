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
from foreroad.lightning_modules import CriticSmcModule, DrivingCriticModule, LogEvaluation, SoftQ, Survival
from foreroad.lightning_modules.soft_critic import SoftCritic
from foreroad.methods.critic_smc.driving.planner import CriticSettings
from foreroad.methods.critic_smc.driving.policy import FixedTraffic, moved
from foreroad.methods.critic_smc.driving.rollouts import rollout_metrics
from foreroad.methods.critic_smc.gates.moves import advance_particles
from foreroad.methods.critic_smc.gates.policy import gates_model, stratified
from foreroad.methods.critic_smc.losses import soft_q_losses
from foreroad.methods.critic_smc.network import Critic, ProductCritic
from foreroad.methods.forecaster.reward import touches
from foreroad.planning.smc import Model, moves, plan, smc
from foreroad.runs.training import resume, train
from foreroad.simulation.suites.registry import find_suite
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

    def __init__(self, objective, step_cost, kind):
        learning = SoftQ(objective, "cross_entropy", 64, DISCOUNT, 0.2, PENALTY, 2, (1, 2), step_cost)
        super().__init__(
            kind(OneHot(PLACES, 32), 32, (1.0,), PENALTY), learning, SmcSettings(), OptimizerSettings(5e-3, 0, 0)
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


@pytest.mark.parametrize(("objective", "step_cost", "kind"), [("soft", 0.0, Critic), ("hard", 0.2, ProductCritic)])
def test_the_learned_q_matches_dynamic_programming(objective, step_cost, kind):
    value = np.zeros(PLACES)
    for _ in range(200):
        worth = np.where(np.arange(PLACES) == 0, -PENALTY, DISCOUNT * value - step_cost)
        exact = np.column_stack([worth[:-2], worth[2:]])
        value[1:-1] = np.log(np.exp(exact).mean(1)) if objective == "soft" else exact.max(1)
    module = Corridor(objective, step_cost, kind)
    trainer = Trainer(
        max_steps=400, logger=False, enable_checkpointing=False, enable_progress_bar=False, limit_val_batches=0
    )
    trainer.fit(module, ReplayDataModule(batch_size=64, capacity=2000, episodes=30))
    learned = module.critic(torch.tensor([[1.0], [2.0], [3.0]]), torch.tensor([[-1.0], [1.0]]).expand(3, -1, -1))
    np.testing.assert_allclose(learned.detach(), exact, atol=0.03)


class Constant(nn.Module):
    """A critic with one value for everything."""

    def __init__(self):
        super().__init__()
        self.logit = nn.Parameter(torch.tensor(-3.0))

    def logits(self, state, actions):
        return self.logit.expand(actions.shape[:2])

    def forward(self, state, actions):
        return -60 * self.logits(state, actions).sigmoid()


def last_steps(infractions, **more):
    zeros = torch.zeros(len(infractions), 1)
    rows = {"state": zeros, "action": zeros, "next_state": zeros, "infraction": torch.tensor(infractions)}
    return rows | {"terminal": zeros[:, 0] == 0, "weight": 1 + zeros[:, 0]} | more


@pytest.mark.parametrize(("loss", "value"), [("cross_entropy", -60 / 4), ("exponential", np.log(3 / 4))])
def test_a_risk_of_one_in_four_costs_a_share_of_the_penalty_or_the_logarithm_of_the_chance(loss, value):
    critic, batch, actions = Constant(), last_steps([True, False, False, False]), torch.zeros(4, 1, 1)
    optimizer = torch.optim.Rprop(critic.parameters(), 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        soft_q_losses(critic, critic, batch, actions, None, SoftQ(loss=loss, penalty=60.0))["loss"].backward()
        optimizer.step()
    assert critic(None, actions)[0].item() == pytest.approx(value, rel=1e-3)


def test_a_critic_of_one_toy_world_refuses_the_other(cli):
    with pytest.raises(foreroad.InputError, match="this critic is of gates, not pursuit"):
        CriticSmcModule(8).check_suite(find_suite("pursuit"))
    assert "is of pursuit, not gates" in cli.refuses("reproduce", "critic_smc", "size=smoke", "evaluate.suite=gates")


def test_a_step_costs_less_the_faster_it_ends():
    learning = SoftQ(penalty=60.0, step_cost=0.4, free_speed=4.0)
    for speed, cost in ((0.0, 0.4), (3.0, 0.1), (9.0, 0.0)):
        batch = last_steps([False], **learning.slowness(torch.tensor([speed])))
        found = soft_q_losses(Constant(), Constant(), batch, torch.zeros(1, 1, 1), None, learning)
        assert found["value"].item() == pytest.approx(-cost)


def test_many_particles_plan_by_the_survival_critic_and_one_by_the_cautious():
    module = CriticSmcModule(8, suite="pursuit", head="product", survival=Survival(caution=0.1))
    state, actions = torch.from_numpy(module.arena.start(0))[None], torch.randn(1, 5, 2) / 50
    cautious, survival = module.critic(state, actions), module.second(state, actions)
    torch.testing.assert_close(module.policy("critic_smc").critic(state, actions), survival + cautious / 10)
    for agent in (module.policy("critic_control"), module.policy("critic_smc", SmcSettings(particles=1))):
        torch.testing.assert_close(agent.critic(state, actions), cautious)


def test_without_a_critic_pursuit_is_about_as_hard_as_the_papers_world():
    """Its Table 3 has these rates for SMC with one action. In `gates`, 50 particles fail in 58%."""
    module = CriticSmcModule(8, suite="pursuit")
    starts = np.stack([module.arena.start(seed) for seed in range(200)])
    model, start = gates_model(module.arena, starts, module.critic, 1000.0)
    for particles, theirs in ((10, 0.458), (50, 0.184)):
        failed = plan(model, start, module.arena.steps, "smc", SmcSettings(particles, 1)).infraction
        assert failed.float().mean().item() == pytest.approx(theirs, abs=0.12)


def test_the_split_head_equals_the_head_on_joined_codes():
    critic, states = CriticSmcModule(16).critic, torch.from_numpy(np.stack([GATES.start(seed) for seed in range(5)]))
    actions = torch.randn(5, 900, 2) / 50
    with torch.no_grad():
        codes = critic.encode_state(states)[:, None].expand(-1, 900, -1), critic.encode_action(actions / critic.unit)
        torch.testing.assert_close(
            critic(states, actions), -1000 * critic.head(torch.cat(codes, -1)).sigmoid()[..., 0], atol=1e-3, rtol=0
        )


def test_the_product_head_is_the_dot_product_of_the_two_codes():
    critic = CriticSmcModule(16, head="product").critic
    states, actions = torch.from_numpy(np.stack([GATES.start(seed) for seed in range(5)])), torch.randn(5, 9, 2) / 50
    level, slopes = critic.encode_state(states)[:, None].split([1, 15], dim=-1)
    product = (slopes * critic.encode_action(actions / critic.unit)).sum(-1)
    torch.testing.assert_close(critic.logits(states, actions), level[..., 0] + product / 4)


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


@pytest.mark.parametrize("arena", gates.ARENAS.values(), ids=gates.ARENAS)
def test_the_compiled_moves_are_the_worlds(arena):
    rng, starts = np.random.default_rng(0), np.stack([arena.start(seed) for seed in range(30)])
    states, wander = starts[:, None].repeat(300, 1), rng.normal(0, 0.01, (30, 5, 2)).astype(np.float32)
    states[..., gates.EGO] = rng.random((30, 300, 2))
    states[:, :10, gates.STATUS] = gates.ARRIVED
    actions = rng.normal(0, 0.06, (30, 300, 2)).astype(np.float32)
    expected = arena.advance(np, states, actions, wander[:, None])
    assert set(expected[:, 10:, gates.STATUS].ravel()) == {gates.RUNNING, gates.ARRIVED, gates.INFRACTION}
    found = advance_particles(arena, *map(torch.from_numpy, (states, actions, wander)))
    np.testing.assert_allclose(found, expected, atol=2e-6)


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


class Turning:
    """A prior that always turns left at 0.3 rad/s, and notes the ego's heading a step ago, in its present frame."""

    before: ClassVar[list] = []

    def __call__(self, seen, count):
        self.before.append(seen.agents[0, 0, -2, 2].item())
        return torch.tensor([0.0, 0.3]).expand(len(seen.agents), count, 2)


def test_the_car_turns_at_the_yaw_rate_that_critic_control_chose():
    module = DrivingCriticModule(prior={"_target_": f"{__name__}.Turning"}).eval()
    foreroad.drive(module.policy("critic_control"), "merge", episodes=1)
    assert -Turning.before[1] / module.view.step == pytest.approx(0.3, rel=0.15)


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
