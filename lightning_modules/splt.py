"""SPLT: planning over separate latents for the policy and the world."""

from pathlib import Path
from typing import Any

from torch import Tensor

from foreroad.errors import InputError, require_positive, unknown
from foreroad.evaluation.world_latents import draw_world_latents
from foreroad.features.steps import Steps, StepView
from foreroad.networks.scales import Scales
from foreroad.networks.sequence import SequenceSettings
from foreroad.networks.splt import LatentSettings, Splt
from foreroad.planning.splt import SearchSettings
from foreroad.policies.onnx_runtime import Runtime
from foreroad.policies.sequence import INPUTS, SequenceAgent, SpltDecision, example_steps
from foreroad.runs.episode_method import EpisodeMethod
from foreroad.runs.method import Graph, OptimizerSettings
from foreroad.scene.episode import Spaces
from foreroad.simulation.suites import Suite


class SpltModule(EpisodeMethod):
    policies = planned = ("splt",)
    architecture = ("spaces", "view", "network", "latents")

    def __init__(
        self,
        spaces: Spaces,
        view: StepView = StepView(steps=9),
        network: SequenceSettings = SequenceSettings(),
        latents: LatentSettings = LatentSettings(),
        planner: SearchSettings = SearchSettings(),
        optimizer: OptimizerSettings = OptimizerSettings(),
        policy_beta: float = 1e-3,
        world_beta: float = 1e-3,
        action_weight: float = 5.0,
        runtime: Runtime = "onnx",
    ) -> None:
        """The betas weigh each latent's KL divergence from the uniform prior, in bits."""
        weights = {"policy_beta": policy_beta, "world_beta": world_beta, "action_weight": action_weight}
        super().__init__(
            optimizer, spaces, view, network=network, latents=latents, planner=planner, runtime=runtime, **weights
        )
        self.policy_beta, self.world_beta, self.action_weight = policy_beta, world_beta, action_weight
        require_positive(self, *weights, or_zero=True)
        self.planner, self.runtime = planner, runtime
        self.network = Splt(spaces, view.steps, network, latents)
        self._decision(planner)

    @property
    def scales(self) -> Scales:
        return self.network.scales

    def losses(self, batch: Steps[Tensor]) -> dict[str, Tensor]:
        figures = self.network(batch)
        errors = self.action_weight * figures["action"] + figures["state"] + figures["reward"] + figures["value"]
        kl = self.policy_beta * figures["policy_kl_bits"] + self.world_beta * figures["world_kl_bits"]
        return {"loss": errors + kl, **figures}

    def _decision(self, planner: SearchSettings) -> SpltDecision:
        if (needed := planner.context + planner.horizon - 1) > self.view.steps:
            raise InputError(f"planner.context and horizon span {needed} steps, and view.steps is {self.view.steps}")
        return SpltDecision(self.network, planner, self.view.discount)

    def policy(self, name: str | None = None, planner: SearchSettings | None = None) -> SequenceAgent:
        if name not in (None, *self.policies):
            raise unknown("policy", name, self.policies)
        planner = planner or self.planner
        architecture = planner, self.view, self.arguments["network"], self.arguments["latents"]
        return SequenceAgent(self._decision(planner), self.spaces, planner.context, self.runtime, architecture)

    def draw(self, policy: Any, suite: Suite, seed: int, path: Path) -> None:
        assert suite.task is not None
        draw_world_latents(policy, suite.task, seed, path)

    def graph(self) -> Graph:
        outputs = {
            "action": "[batch, action]",
            "returns": "[batch, policy latent, world latent]",
            "futures": "[batch, policy latent, world latent, step, observation]",
        }
        example = example_steps(SpltDecision.inputs, self.spaces, self.planner.context, 2)
        return self._graph(self._decision(self.planner), example, INPUTS, outputs)
