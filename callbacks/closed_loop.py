"""Driving during validation."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import torch.distributed
from pytorch_lightning import LightningModule, Trainer

from foreroad.errors import require_positive
from foreroad.evaluation.closed_loop import METRICS, summarise
from foreroad.evaluation.running import Worlds, check_worlds, run_episodes
from foreroad.evaluation.video import episode_frames, write_video
from foreroad.files import write_json
from foreroad.runs.modules.hooks import RunCallback, run_data
from foreroad.runs.modules.method import Method
from foreroad.scene.takeover import RouteKind
from foreroad.settings import checked
from foreroad.simulation.suites.base import EpisodeResult, RecordedSuite, WorldSuite
from foreroad.simulation.suites.registry import find_suite
from foreroad.sizes import Size


class ClosedLoop(RunCallback):
    """Drives the same validation episodes at every validation, and logs their metrics as `closed_loop/*`.

    `checkpoint.monitor` can name those metrics. Ranks share the episodes, and each episode's result is written to the
    run's `episodes/`.

    Args:
        suite: Where to drive: a shipped name, a Gymnasium id, a folder of shards, a SUMO network or a file of scenario
            types.
        episodes: How many episodes, over all ranks.
        policy: Which of the method's policies drives; by default its first.
        seed: Chooses the set of episodes.
        video_episodes: How many of them are filmed into the run's `videos/`. Tasks of state vectors are not filmed.
        route: What routes are made of in recorded logs; by default what the data module uses.
        worlds: Episodes that each rank decides for at once. By default 64 on a GPU, and one on the CPU.
    """

    scores = tuple(f"closed_loop/{name}" for name in METRICS)

    @checked
    def __init__(
        self,
        suite: str = "merge",
        episodes: int = 20,
        policy: str | None = None,
        seed: int = 0,
        video_episodes: Annotated[int, Size(100_000)] = 1,
        route: RouteKind | None = None,
        worlds: Annotated[Worlds, Size(100_000)] = None,
    ) -> None:
        self.suite, self.route = find_suite(suite, route=route), route
        self.seeds = self.suite.seeds("validation", seed, episodes)
        self.policy, self.video_episodes, self.worlds = policy, video_episodes, worlds
        check_worlds(worlds)
        require_positive(self, "video_episodes", or_zero=True)

    def check(self, module: Method) -> None:
        module.check_suite(self.suite)
        module.policy_name(self.policy)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trained_with = run_data(trainer).route
        if isinstance(self.suite, RecordedSuite) and not self.route and trained_with not in (None, self.suite.route):
            self.suite = find_suite(self.suite.name, route=trained_with)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        assert isinstance(pl_module, Method)
        policy, mine = pl_module.policy(self.policy), self.seeds[trainer.global_rank :: trainer.world_size]
        filmed = mine[: self.video_episodes * (trainer.is_global_zero and isinstance(self.suite, WorldSuite))]
        results = list(run_episodes(policy, self.suite, filmed, record=True, worlds=self.worlds))
        if results:
            path = _new_file(trainer, "videos", ".mp4")
            title = f"{pl_module.policy_name(self.policy)} at step {trainer.global_step}"
            write_video(episode_frames([result.scene for result in results if result.scene], title), path)
        results += run_episodes(
            policy,
            self.suite,
            mine[len(filmed) :],
            label="driving" if trainer.is_global_zero else None,
            worlds=self.worlds,
        )
        if trainer.world_size > 1:
            shares: list[list[EpisodeResult]] = [[] for _ in range(trainer.world_size)]
            torch.distributed.all_gather_object(shares, [replace(result, scene=None) for result in results])
            results = sorted((result for share in shares for result in share), key=lambda result: result.seed)
        if trainer.is_global_zero:
            path = _new_file(trainer, "episodes", ".json")
            write_json(path, {"episodes": [result.described() for result in results]})
        summary = summarise(results)
        scores = {name: value for name, value in summary.items() if isinstance(value, float)}
        scores |= {
            f"{name}/success_rate": rates["success_rate"]
            for name, rates in summary["by_scenario"].items()
            if "success_rate" in rates
        }
        pl_module.log_dict({f"closed_loop/{name}": value for name, value in scores.items()})


def _new_file(trainer: Trainer, kind: str, suffix: str) -> Path:
    folder = Path(trainer.default_root_dir) / kind
    folder.mkdir(exist_ok=True)
    return folder / f"step-{trainer.global_step:07d}{suffix}"
