"""Trains MB2PO: AWAC, fine-tuned on short penalised rollouts of a learned ensemble."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from foreroad.console import warn
from foreroad.errors import InputError, require_positive
from foreroad.features.steps import Steps, StepView
from foreroad.methods.mb2po.awac import Actor, Awac
from foreroad.methods.mb2po.ensemble import Dynamics, Transitions
from foreroad.methods.mb2po.policy import ReactiveAgent
from foreroad.methods.mb2po.rollouts import ModelBuffer, model_rollouts
from foreroad.methods.mb2po.settings import FineTuning, Mb2poNetworks
from foreroad.networks.sampling import seed_torch
from foreroad.networks.scales import Scales
from foreroad.networks.targets import check_rate, polyak_update
from foreroad.runs.modules.episode_method import EpisodeMethod
from foreroad.runs.modules.method import ExportSpec, OptimizerSettings, warm_cosine
from foreroad.scene.episode import Spaces
from foreroad.settings import checked


class Mb2poModule(EpisodeMethod):
    """Trains AWAC offline, then a dynamics ensemble, then AWAC in it (Villaflor thesis, Algorithm 1).

    A checkpoint holds the latest policy iterates and not their rollouts, which are imagined again from them. The losses
    are `Awac.losses` and `Dynamics.losses`, in `foreroad.methods.mb2po`.

    Args:
        spaces: The task's observations and actions. `foreroad train` takes them from the data.
        view: The training window, whose `steps` must be 1, and the `discount`.
        network: The sizes of the policy, the critics and the ensemble.
        fine_tuning: The three stages and the model's rollouts. With None, the method is AWAC alone.
        temperature: AWAC's alpha, which divides the advantages. With None, and no `fine_tuning`, the method is
            behaviour cloning.
        target_rate: The rate of the Polyak update of the target critics.
        optimizer: AdamW and its learning-rate schedule.
    """

    policies = ("actor", "average")
    architecture = ("spaces", "view", "network", "fine_tuning")
    not_inherited = (*EpisodeMethod.not_inherited, "iterates")
    trains_in_parts = True
    iterates: Float[Tensor, "iterate parameter"]

    @checked
    def __init__(
        self,
        spaces: Spaces,
        view: StepView = StepView(),
        network: Mb2poNetworks = Mb2poNetworks(),
        fine_tuning: FineTuning | None = FineTuning(),
        temperature: float | None = 1.0,
        target_rate: float = 0.005,
        optimizer: OptimizerSettings = OptimizerSettings(3e-4, weight_decay=0.0, warmup_steps=0, decay_steps=10**12),
    ) -> None:
        own = {"network": network, "fine_tuning": fine_tuning, "temperature": temperature, "target_rate": target_rate}
        super().__init__(optimizer, spaces, view, **own)
        self.fine_tuning, self.temperature, self.target_rate = fine_tuning, temperature, target_rate
        require_positive(self, *["temperature"] * (temperature is not None))
        check_rate(target_rate)
        if view.steps != 1:
            raise InputError(f"view.steps must be 1, not {view.steps}: it learns from single transitions")
        if fine_tuning is not None and temperature is None:
            raise InputError("fine_tuning needs a temperature: cloning its own rollouts teaches a policy nothing")
        self.standards, self.awac = Scales(spaces), Awac(spaces, network.hidden, network.components)
        if fine_tuning is not None:
            self.dynamics = Dynamics(spaces, network.members, network.model_hidden)
            weights = parameters_to_vector(self.awac.policy.parameters())
            self.register_buffer("iterates", torch.zeros(fine_tuning.iterates, len(weights)))
        self._buffer: ModelBuffer | None = None

    @property
    def scales(self) -> Scales:
        """Return the statistics that standardise observations, actions and rewards."""
        return self.standards

    def _decays(self, name: str, parameter: Tensor) -> bool:
        return ".weights." in name

    def _schedule(self) -> Callable[[int], float]:
        shared, tuning = super()._schedule(), self.fine_tuning
        if tuning is None or tuning.model_rate is None:
            return shared
        peak = tuning.model_rate / self.optimizer_settings.learning_rate

        def share(step: int) -> float:
            own = step - tuning.awac_steps
            if 0 <= own < tuning.model_steps:
                return peak * warm_cosine(own, tuning.model_steps // 100, tuning.model_steps)
            return shared(step)

        return share

    def on_fit_start(self) -> None:
        """Warn if training will end before fine-tuning begins."""
        super().on_fit_start()
        tuning = self.fine_tuning
        if tuning and self.trainer.max_steps <= tuning.awac_steps + tuning.model_steps and not self.global_rank:
            warn("trainer.max_steps is within model.fine_tuning's awac_steps and model_steps, so nothing is fine-tuned")

    def _tuned_steps(self) -> int:
        """Return the steps of fine-tuning so far, which is below zero before it begins."""
        tuning = self.fine_tuning
        return -1 if tuning is None else self.global_step - tuning.awac_steps - tuning.model_steps

    def _learns_model(self) -> bool:
        return self.fine_tuning is not None and -self.fine_tuning.model_steps <= self._tuned_steps() < 0

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _stage(self, batch: Steps[Tensor]) -> tuple[bool, Transitions]:
        """Return whether the ensemble is being trained, and the transitions to learn from.

        All that depends on the step is here, so that `torch.compile` makes one graph for the ensemble and one for AWAC.
        """
        seen = Transitions.first_of(batch)
        if self._learns_model():
            return True, seen
        if self._buffer is not None:
            return False, self._buffer.mixed_with(seen)
        return False, Transitions(*(rows.contiguous() for rows in seen))  # laid out as the mixed ones will be

    def losses(self, batch: Steps[Tensor]) -> dict[str, Tensor]:
        """Return the present stage's losses: the ensemble's, or AWAC's on logged and any imagined transitions."""
        learns_model, seen = self._stage(batch)
        if learns_model and self.fine_tuning is not None:
            return self.dynamics.losses(self.scales, seen, self.fine_tuning.model_beta)
        return self.awac.losses(self.scales, seen, self.view.discount, self.temperature)

    def _validated(self, batch: Steps[Tensor]) -> Tensor:
        """Return the same metric in every stage: the negative log-likelihood of the logged actions."""
        return self.awac.losses(self.scales, Transitions.first_of(batch), self.view.discount, None)["loss"]

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step the optimizer, and then update the target critics unless the ensemble is being trained."""
        learns_model = self._learns_model()
        super().optimizer_step(*args, **kwargs)
        if not learns_model:
            polyak_update(self.awac.targets, self.awac.critics, self.target_rate)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """While fine-tuning, store each new policy iterate, and imagine the rollouts that the buffer lacks."""
        if (tuning := self.fine_tuning) is not None and self._tuned_steps() >= 0:
            latest, within = divmod(self._tuned_steps(), tuning.iteration_steps)
            if within == 0:
                self.iterates[latest % tuning.iterates] = parameters_to_vector(self.awac.policy.parameters()).detach()
            self._buffer = buffer = self._buffer or ModelBuffer(tuning)
            for iterate in range(max(buffer.collected, latest + 1 - tuning.iterates), latest + 1):
                policy = copy.deepcopy(self.awac.policy)
                vector_to_parameters(self.iterates[iterate % tuning.iterates], policy.parameters())
                seed_torch(self._seed, iterate, self.global_rank, 1, 1)
                states = torch.from_numpy(self.episodes.states(tuning.rollouts, [iterate, self.global_rank]))
                buffer.put(iterate, model_rollouts(policy, self.dynamics, self.scales, states, tuning))
        super().on_train_batch_start(batch, batch_idx)

    def on_train_end(self) -> None:
        """Free the buffer of imagined transitions."""
        self._buffer = None

    def policy(self, name: str | None = None, planner: None = None) -> ReactiveAgent:
        """Return the agent that acts by the mixture's heaviest component (`actor`) or by all of them (`average`)."""
        name = self.policy_name(name, planner)
        return ReactiveAgent(Actor(self.scales, self.awac.policy, name == "average"), self.spaces)

    def export_spec(self) -> ExportSpec:
        """Describe the policy `actor` for export: from an observation to an action."""
        example = {"observation": torch.linspace(-1, 1, 2 * self.spaces.observations).view(2, -1)}
        actor = Actor(self.scales, self.awac.policy)
        return self._export_spec(actor, example, {"observation": "[batch, observation]"}, {"action": "[batch, action]"})
