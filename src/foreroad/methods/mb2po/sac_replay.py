"""Records the replay of a partly trained Stable-Baselines3 SAC, as episodes."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import count
from statistics import fmean
from typing import Any

from foreroad.console import Progress, say, warn
from foreroad.errors import InputError, missing_extra
from foreroad.scene.episode import Episode
from foreroad.simulation.tasks.playing import Recorder
from foreroad.simulation.tasks.task import Task

RANDOM_STEPS = 2000  # before it learns
RECENT = 10  # episodes whose mean return says how good the agent is
# The data policies that learn as they go, each with what it changes in Stable-Baselines3's SAC.
LEARNERS: dict[str, dict[str, Any]] = {
    "sac": {},
    "quick_sac": {  # for a CPU: smaller networks, and fewer updates that each go further
        "learning_rate": 1e-3,
        "tau": 0.02,
        "train_freq": 4,
        "n_steps": 4,
        "policy_kwargs": {"net_arch": [128, 128], "optimizer_kwargs": {"fused": True}},
    },
}


def sac_replay(task: Task, seeds: Sequence[int], learner: str, until_return: float | None) -> Iterator[Episode]:
    """Train one of `LEARNERS` for as many episodes as there are `seeds`, and yield them all, from the first on.

    The episodes' seeds count up from the first of `seeds`. With `until_return`, training ends as soon as the last
    `RECENT` episodes earn that on average, and there is a warning if the seeds run out first.
    """
    try:
        from stable_baselines3 import SAC
    except ImportError as error:
        raise missing_extra(f"the policy {learner}", "mujoco", error) from None
    if task.spaces.discrete:
        raise InputError(f"{task.name}: has discrete actions, and SAC needs continuous ones")
    import torch

    threads, recorder = torch.get_num_threads(), Recorder(task, task.make(), count(seeds[0]))
    returns: list[float] = []

    def is_good() -> bool:
        return until_return is not None and len(returns) >= RECENT and fmean(returns[-RECENT:]) >= until_return

    torch.set_num_threads(1)
    try:
        with Progress("training SAC", len(seeds)) as progress:

            def goes_on(*_: Any) -> bool:
                if len(recorder.finished) > len(returns):
                    returns.append(float(recorder.finished[-1].rewards.sum()))
                    progress.advance(note=f"return {fmean(returns[-RECENT:]):.0f}")
                return len(returns) < len(seeds) and not is_good()

            own, seed = deepcopy(LEARNERS[learner]), seeds[0] % 2**32
            agent = SAC("MlpPolicy", recorder, learning_starts=RANDOM_STEPS, seed=seed, device="cpu", **own)
            agent.learn(10**9, goes_on)
    finally:
        torch.set_num_threads(threads)
        recorder.close()
    if is_good():
        say(f"SAC reached until_return={until_return:g} after {len(returns)} episodes, so the recording ends")
    elif until_return is not None:
        warn(
            f"SAC did not reach until_return={until_return:g} within {len(seeds)} episodes: its last ones "
            f"earn {fmean(returns[-RECENT:]):.0f}. All are kept; allow more episodes for a better agent"
        )
    yield from recorder.finished
