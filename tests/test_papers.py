"""`size=paper` has the values that the papers state, or else the method's page says that it departs from them.

Each table maps a section of a paper to the values that it gives. A key with spaces is one of `DERIVED`.
"""

import inspect
import math

import pytest
from pytest import approx

from foreroad.methods.lets_drive import pomdp, sketch
from foreroad.methods.travl import policy, reward
from foreroad.runs.config.loading import compose, resolve
from foreroad.runs.config.schema import TARGET, arguments, locate, plain
from foreroad.simulation.crowd import maps, rewards, scenarios
from foreroad.simulation.tasks import braking, gates
from foreroad.yaml_files import flatten, shipped
from tests.manual.pages import ROOT

ADAM = {"model.optimizer.second_beta": 0.999}  # Kingma and Ba's, where a paper gives no other
PLAIN_ADAM = ADAM | {
    "model.optimizer.weight_decay": 0,
    "model.optimizer.warmup_steps": 0,
    "share of the rate at the end": approx(1, abs=1e-3),
    "trainer.gradient_clip_val": None,
}


def under(section, **values):
    return {f"{section}.{key}": value for key, value in values.items()}


def about(value):
    return approx(value, rel=0.05)


# Villaflor's thesis.
MB2PO = {
    "2.3.2": {"model.network.components": 5},
    "2.3.3": {"model.fine_tuning.iterates": 100},
    "2.4": {"model.network.members": 5, "iterations of fine-tuning": 500, "imagined steps an iteration": 1_000_000}
    | under("model.fine_tuning", awac_steps=500_000, model_steps=100_000, iteration_steps=1000),
    "nothing else is named": PLAIN_ADAM,
}
SEQUENCES = {
    "3.3.1": under("model.network", layers=4, heads=8, embedding_norm=True),
    "3.4.6": under("model.optimizer", learning_rate=1e-4, weight_decay=0.1),
    "its authors' code": under("model.network", width=128, dropout=0.1)
    | {"model.optimizer.second_beta": 0.95, "model.view.discount": 0.99, "trainer.gradient_clip_val": 1},
}
SPLT = {
    "3.3.2": under("model", policy_beta=1e-3, world_beta=1e-3, world_beta_steps=0),  # its authors', within the range
    "3.4.3 to 3.4.5": under("model", sum_errors=True, value_width=None, vae_subsampling=1),
    "3.4.7": under("model.planner", worlds="min", value="decoder")
    | {"model.latents.values": 2, "at most four variables a latent": True},
}
BRAKING = {"3.5.1": {"steps of data": about(100_000)}, "its authors' code": {"model.planner.context": 5}}
NO_CRASH = {"3.5.2": {"steps of data": about(300_000)}, "its authors' code": {"model.planner.context": 2}}
FORECASTER = {
    "4.3.2": under("model.network", map_neighbours=50, agent_neighbours=100, mode_attention=True, lead=0),
    "4.3.3": under("data", mirror=0, nudge=0),
    "4.5.1": under("model.network", encoder_layers=4, decoder_layers=4, modes=8)
    | under("model.view", radius=50, agents=100),
    "its authors' code": under("model.network", heads=8, expansion=4, activation="gelu", dropout=0.1, sd_floor=0.01),
}
TRAINING = {
    "4.3.3": under("model", route_keeping=0, trained_agents=None),
    "4.5.1": under("model.optimizer", learning_rate=2e-4, warmup_steps=0)
    | ADAM
    | {"share of the rate at the end": approx(0)},
    "its authors' code": {"model.optimizer.weight_decay": 0.1, "data.batch_size": 96, "model.ego_share": 0.5},
}
ROLLOUTS = {
    "4.4.2": under("model.planner", rollout="reactive", risk="mean", common_noise=False),
    "4.4.3": under("model.planner.reward", off_route=0, impact=0, cornering=0, yellow=0, stop_sign=0)
    | under("model.planner.reward", swept=False, end_margin=0, side_margin=0),
    "4.5.1": {"model.planner.samples": 8} | under("model.planner.reward", collision=20, speed=1),
    "5.3": {"model.planner.horizon": 8, "model.view.step": 0.5},
}
P2DBM = {"4.4.2": {"model.planner.redraw": False}, "its authors' code": {"model.planner.discount": 0.95}}
MERGES = {
    "4.5.1": {"model.network.width": 128} | under("model.planner.reward", lane=0.1, light=0),
    "5.6.1": {"model.view.history": 1},
}
MERGE_DATA = {"4.5.1 and 4.5.2": {"steps of data": about(100_000), "samples trained on": about(100 * 100_000)}}
LONGEST6 = {
    "4.5.1": {"model.network.width": 256, "model.view.history": 1} | under("model.planner.reward", lane=1, light=4),
    "4.5.1 and 4.5.3": {"steps of data": about(440_000), "samples trained on": about(100 * 440_000)},
}
NUPLAN = {"5.6.2": {"model.network.modes": 16, "model.view.history": 5}}
NUPLAN_DATA = {"4.5.1 and 5.6.2": {"samples trained on": about(100 * 260_000)}}
HOLOS = {
    "Equation 5.2": {"model.planner.discount": 1},
    "5.5.2": {"model.planner.redraw": True},
    "5.5.4": under("model", temperature=1, forward_kl_weight=0, hybrid=None) | {"model.selector.encounters": False},
}
HOLOS_MERGES = {"5.6.1": {"model.cloning": 0, "data.states": 100_000}}
HOLOS_NUPLAN = {"5.6.2": {"model.cloning": 1, "data.states": 260_000}}

# Lioutas et al.
CRITIC = {
    "3.2": under("model.learning", objective="soft", loss="squared", step_cost=0) | {"replay is prioritised": True},
    "4": {"model.learning.penalty": 1000, "model.planner.penalty": 1000},
    "A.3 and A.4": {"model.learning.discount": 0.99, "data.batch_size": 256, "model.optimizer.learning_rate": 1e-3},
    "nothing else is named": PLAIN_ADAM,
}
TOY = {
    "4.1": under("model.planner", particles=50, actions=1024, tries=1000),
    "A.3": under("model", width=64, hidden=64, layers=1, reach=None, head="joined", layer_norm=False, survival=None)
    | under("model.learning", actions=1024, putative=[1024])
    | {"data.capacity": 1_000_000},
}
DRIVING = {
    "4.2": under("model.planner", particles=5, actions=128, tries=5),
    "A.4": under("model.critic", sees="raster", width=64, hidden=64)
    | under("model.learning", actions=128, putative=[128])
    | {"data.capacity": 1_500_000, "seconds of a rollout": 3},
    "A.4.1": under("model.critic.raster", rows=256, columns=256),
}

# Cai and Hsu.
LETS_DRIVE = {
    "V-C": under("model.planner", clipping=True, heed_rollouts=False, caution=1),
    "VI-A": under("model.network", convolutions=[[32, 8, 4], [64, 4, 2], [64, 3, 1]], hidden=512),  # DQN's
    "VII": {"rows of experience": about(300_000)},
    "Equation 11": {"model.network.soft_masks": False},
    "B-1": under("model.entropy", first=0.98, last=0.65),
    "its authors' code": under("model.planner", scenarios=5, seconds=0.3, expansions=None, target_gap=0.97, agents=20)
    | {"model.optimizer.learning_rate": 1e-4, "data.batch_size": 64, "trainer.gradient_clip_val": 5}
    | ADAM,
}
SUPERVISED = {"VI-C1 and VI-C2": {"model.learner": "supervised"}}
REINFORCED = {"VI-C3": {"model.learner": "reinforced", "some actors are on-policy": True}}

# Zhang et al.
TRAVL = {
    "3.2": {"trajectories a state": about(10_000)},
    "Equation 7": under("model.learning", candidates=None, error_unit=1),
    "0.A.1": under("model.network", stem=[[64, 1]] * 3, features=512)
    | {"channels into the blocks": [64, 256, 1024, 4096], "strides of the blocks": [2] * 4},
    "0.B.1": {"model.learning.form": "cross_entropy"},
    "0.B.1.1": under("model.learning", counterfactual=1, lagrangian=0.01)
    | under("model.learning", first_epsilon=0.1, last_epsilon=0.01, epsilon_steps=200_000)
    | under("data", batch_size=10, episodes=9, deterministic=False)
    | {"model.optimizer.learning_rate": 1e-4, "model.reward.discount": 0.95, "trainer.max_steps": 1_000_000}
    | {"replay is prioritised": True}
    | PLAIN_ADAM,
    "0.B.2": under("model.reward", progress=0.6, collision=40, lane=1, end_margin=0, side_margin=0),
}

# Each experiment's page, and the tables that it is held to. A later table overrules an earlier one.
ON_MERGES, ON_NUPLAN = (FORECASTER, ROLLOUTS, MERGES), (FORECASTER, ROLLOUTS, NUPLAN)
OPEN_LOOP = [f"forecaster_{name}" for name in ("argoverse1", "argoverse2", "ngsim", "taf_bw", "waymo")]
EXPERIMENTS = {
    name: (page, tables)
    for page, names, *tables in [
        ("mb2po", ["mb2po"], MB2PO),
        ("splt", ["splt"], SEQUENCES, SPLT, BRAKING),
        ("splt", ["splt_bc", "splt_dt"], SEQUENCES, BRAKING),
        ("splt", ["splt_lanes"], SEQUENCES, SPLT, NO_CRASH),
        ("splt", ["splt_lanes_bc", "splt_lanes_dt"], SEQUENCES, NO_CRASH),
        ("splt", ["splt_five_state"], SEQUENCES, SPLT),
        ("forecaster", ["forecaster", "demo"], *ON_MERGES, TRAINING, P2DBM, MERGE_DATA),
        ("forecaster", ["forecaster_outside"], *ON_MERGES, TRAINING, P2DBM),
        ("forecaster", ["forecaster_urban"], FORECASTER, ROLLOUTS, TRAINING, P2DBM, LONGEST6),
        ("forecaster", ["forecaster_logs", "forecaster_nuplan"], *ON_NUPLAN, TRAINING, NUPLAN_DATA),
        ("forecaster", ["driver"], *ON_NUPLAN, TRAINING),
        ("forecaster", OPEN_LOOP, FORECASTER, TRAINING),
        ("holos", ["holos", "holos_outside"], *ON_MERGES, HOLOS, HOLOS_MERGES),
        ("holos", ["holos_logs", "holos_driver"], *ON_NUPLAN, HOLOS, HOLOS_NUPLAN),
        ("critic-smc", ["critic_smc", "critic_smc_gates", "critic_smc_pursuit"], CRITIC, TOY),
        ("critic-smc", ["critic_smc_driving", "critic_smc_raster", "critic_smc_merge"], CRITIC, DRIVING),
        ("lets-drive", ["lets_drive", "lets_drive_open"], LETS_DRIVE, SUPERVISED),
        ("lets-drive", ["lets_drive_reinforced"], LETS_DRIVE, REINFORCED),
        ("travl", ["travl"], TRAVL),
    ]
    for name in names
}

# Where an experiment has another value on purpose. Its page must name the key among its departures.
FEWER, FURTHER = {"model.view.agents": 64}, {"model.view.radius": 80}
DRIVER = FURTHER | {"model.view.agents": 32}
DEPARTURES = dict.fromkeys(OPEN_LOOP, FEWER) | {
    "forecaster_argoverse2": FEWER | FURTHER,
    "forecaster_waymo": FEWER | FURTHER,
    "forecaster_outside": {"model.view.radius": 65},
    "holos_outside": {"model.view.radius": 65},
    "driver": DRIVER | {"model.ego_share": 0.3, "data.nudge": 0.15},
    "holos_driver": DRIVER | {"model.hybrid": "given", "model.temperature": 0.3, "model.cloning": 0, "data.nudge": 0.3},
    "travl": {
        "channels into the blocks": [64, 256, 1024, 1024],
        "strides of the blocks": [2, 2, 2, 1],
        "data.deterministic": True,
    },
}
NAMED_AS = dict.fromkeys(["channels into the blocks", "strides of the blocks"], "model.network.blocks")

# Means of the data policies' episodes. Those of scenes are in half seconds.
EPISODE_STEPS = {"braking": 40, "lanes": 222, "merge": 23.6, "urban": 125}


def rows_of_experience(keys):
    """At most: an episode that crashes is shorter."""
    decisions = scenarios.SECONDS / rewards.PERIOD
    if "generate.train_episodes" in keys:
        return keys["generate.train_episodes"] * decisions * 1.25  # its teacher relabels at a quarter of them
    rounds = keys["data.warmup_rounds"] + keys["data.rounds"] * keys["trainer.max_steps"] / keys["data.collect_every"]
    return rounds * keys["data.episodes"] * decisions * (1 + keys["model.virtual"])


def iterations(keys):
    before = keys["model.fine_tuning.awac_steps"] + keys["model.fine_tuning.model_steps"]
    return (keys["trainer.max_steps"] - before) / keys["model.fine_tuning.iteration_steps"]


def last_rate(keys):
    steps = keys["trainer.max_steps"]
    return (1 + math.cos(math.pi * min(1, steps / (keys["model.optimizer.decay_steps"] or steps)))) / 2


DERIVED = {
    "at most four variables a latent": lambda keys: max(keys["model.latents.policy"], keys["model.latents.world"]) <= 4,
    "channels into the blocks": lambda keys: [
        layer[0] for layer in (keys["model.network.stem"][-1], *keys["model.network.blocks"][:-1])
    ],
    "imagined steps an iteration": lambda keys: keys["model.fine_tuning.rollouts"] * keys["model.fine_tuning.horizon"],
    "iterations of fine-tuning": iterations,
    "replay is prioritised": lambda keys: keys["data.priority_exponent"] > 0,
    "rows of experience": rows_of_experience,
    "samples trained on": lambda keys: keys["trainer.max_steps"] * keys["data.batch_size"],
    "seconds of a rollout": lambda keys: keys["model.horizon"] * keys["model.view.step"],
    "share of the rate at the end": last_rate,
    "some actors are on-policy": lambda keys: {"on_policy"} < set(keys["model.behaviours"]),
    "steps of data": lambda keys: keys["generate.train_episodes"] * EPISODE_STEPS[keys["generate.suite"]],
    "strides of the blocks": lambda keys: [block[1] for block in keys["model.network.blocks"]],
    "trajectories a state": lambda keys: math.prod(
        len(keys[f"model.lattice.{name}"]) for name in ("speed_changes", "speed_seconds", "offsets", "offset_seconds")
    ),
}


def at_papers_size(experiment):
    """Every key of an experiment, with the defaults of its module and its data module. No network is built."""
    config = resolve(compose(experiment, ["size=paper"]))
    stand_ins = {"spaces": {"observations": 1, "low": [-1.0], "high": [1.0]}, "train": "logs", "val": "logs"}
    for section in ("model", "data"):
        given = {key: stand_ins.get(key, value) for key, value in config[section].items()}
        target = locate(given[TARGET], section)
        parameters = inspect.signature(inspect.unwrap(target.__init__)).parameters.values()
        defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
        config[section] = plain(defaults | arguments(target, given, section))
    return flatten(config) | ({"model.hybrid": "given"} if config["model"].get("hybrid") else {})


@pytest.mark.parametrize("experiment", sorted({*shipped("experiment"), *EXPERIMENTS, *DEPARTURES}))
def test_an_experiment_has_its_papers_values_or_its_page_names_the_departure(experiment):
    assert experiment in EXPERIMENTS, "enter what its paper states in this file's tables"
    (page, tables), keys = EXPERIMENTS[experiment], at_papers_size(experiment)
    stated = {key: (value, section) for one in tables for section in one for key, value in one[section].items()}
    ours = {key: DERIVED[key](keys) if " " in key else keys[key] for key in stated}
    unlike = {key: value for key, value in ours.items() if value != stated[key][0]}
    assert unlike == DEPARTURES.get(experiment, {}), f"the paper's values and sections: {[*map(stated.get, unlike)]}"
    departures = (ROOT / f"docs/{page}.md").read_text("utf-8").partition("\n## Departures")[2]
    for name in [experiment, *unlike] if unlike else []:
        assert f"`{NAMED_AS.get(name, name)}`" in departures


@pytest.mark.parametrize(
    ("section", "ours", "stated"),
    [
        ("SPLT 3.5.1", (braking.DT * braking.STEPS, braking.TOP_SPEED, braking.MARK, braking.CRASH), (10, 10, 70, 100)),
        ("CriticSMC A.3", (gates.PURSUERS, gates.GATES), (5, 3)),
        ("LeTS-Drive IV-B", (pomdp.ACTIONS, pomdp.ACCELERATION, maps.TOP_SPEED), (9, 3, 6)),
        ("LeTS-Drive IV-D", (rewards.SPEED_WEIGHT, rewards.BRAKING_COST, rewards.LANE_CHANGE_COST), (4, 0.1, 4)),
        ("LeTS-Drive VI-A", (sketch.FRAMES, len(sketch.CHANNELS)), (4, 5)),
        ("LeTS-Drive VI-A", (sketch.RASTER.rows, sketch.RASTER.columns), (64, 64)),
        ("LeTS-Drive VII", (scenarios.FULL_CROWD, rewards.NEAR_MISS), (110, approx(0.33, abs=0.005))),
        ("TRAVL 5.0.2", len(policy.CONTROLS), 63),
        ("TRAVL 0.B.2", reward.FALL_OFF, 0.2),
    ],
)
def test_a_constant_that_no_key_sets_is_the_papers(section, ours, stated):
    assert ours == stated
