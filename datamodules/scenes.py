"""Windows cut from streamed scenes."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from numpy import ndarray
from pytorch_lightning import LightningDataModule
from torch import Tensor

from foreroad.console import warn
from foreroad.errors import InputError, naming, require_positive
from foreroad.evaluation.open_loop import nothing_to_score, scored_batches, tensors
from foreroad.features.augmentation import mirrored, nudge
from foreroad.features.entities import Entities, View
from foreroad.features.windows import Windows, cut, join, random_places, viewpoints
from foreroad.logs.mixture import Mixture, Sources
from foreroad.logs.shards import Shards
from foreroad.scene.scene import Scene
from foreroad.scene.takeover import as_ego

from .stream import loader, worker_share

SHOWN_WARNINGS = 5


class SceneDataModule(LightningDataModule):
    """An endless training stream in which batch `n` depends only on the seed and `n`, and one pass for validation.

    Ranks, and the workers within each, take turns in that one sequence. The only state is how far it has been
    consumed, so a run resumes exactly with any number of workers, and ranks never run out at different steps.
    """

    def __init__(
        self,
        train: Sources,
        val: str,
        view: View = View(),
        batch_size: int = 64,
        windows_per_scene: int = 8,
        other_egos: float = 0.0,
        mirror: float = 0.0,
        workers: int = 1,
        seed: int = 0,
        nudge: float = 0.0,
    ) -> None:
        """`other_egos`, `mirror` and `nudge` are the shares of windows centred on anyone, flipped, and moved aside."""
        super().__init__()
        self.train, self.val, self.view, self.seed, self.workers = train, val, view, seed, workers
        self.batch_size, self.windows_per_scene, self.other_egos, self.mirror = (
            batch_size,
            windows_per_scene,
            other_egos,
            mirror,
        )
        self.nudge = nudge
        require_positive(self, "batch_size", "windows_per_scene")
        require_positive(self, "workers", "seed", "other_egos", "mirror", "nudge", or_zero=True)
        for name in ("other_egos", "mirror", "nudge"):
            if getattr(self, name) > 1:
                raise InputError(f"{name} is a share, and must be at most 1")
        self.consumed = 0  # batches, over all ranks

    def setup(self, stage: str) -> None:
        with naming("data.train"):
            self.train_scenes = Mixture(self.train)
        with naming("data.val"):
            self.val_scenes = Shards(self.val)
        if next(scored_batches(enumerate(self.val_scenes), self.view, 1), None) is None:
            raise nothing_to_score(self.val_scenes, self.view)
        rank, ranks = self._ranks()
        if rank == 0:
            for key, shards in (*(("train", part) for part in self.train_scenes.parts), ("val", self.val_scenes)):
                _repeat_findings(key, shards)
            needed = ranks * -(-self.batch_size // self.windows_per_scene)
            if needed > len(self.train_scenes):
                warn(f"a step reads {needed} scenes, and data.train has {len(self.train_scenes)}, so it repeats some")

    def _ranks(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def train_dataloader(self) -> Any:
        stream = TrainingStream(self, self.consumed, *self._ranks())
        return loader(stream.numbers, stream.batches, workers=self.workers)

    def val_dataloader(self) -> Any:
        rank, ranks = self._ranks()
        shards, view, size = self.val_scenes, self.view, self.batch_size
        numbers = range(rank, len(shards), ranks)
        return loader(
            lambda: zip(numbers, shards.read(numbers), strict=True),
            lambda scenes: scored_batches(scenes, view, size),
            workers=0,
        )

    def on_before_batch_transfer(self, batch: Windows[ndarray], dataloader_idx: int) -> Windows[Tensor]:
        # Counted here, where a batch is really used: loaders and Lightning both fetch ahead.
        if self.trainer is not None and self.trainer.training:
            self.consumed += self.trainer.world_size
        return tensors(batch)

    def samples(self, batch: Any) -> Iterator[tuple[str, Any]]:
        """Each window of a training batch as a batch of its own, with its name."""
        scenes = self.train_scenes.read(batch.place[:, 0].tolist())
        for row, (scene, (_, ego, step)) in enumerate(zip(scenes, batch.place.tolist(), strict=True)):
            seen = Entities(*(rows[row : row + 1] for rows in batch.seen))
            alone = Windows(seen, *(rows[row : row + 1] for rows in batch[1:]))
            yield f"scene {scene.id}, track {scene.track_ids[ego]}, step {step}", alone

    def state_dict(self) -> dict[str, Any]:
        return {"consumed": self.consumed, "fingerprint": self.train_scenes.fingerprint, "ranks": self._ranks()[1]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.consumed = state_dict["consumed"]
        rank, ranks = self._ranks()
        if rank == 0 and state_dict["fingerprint"] != self.train_scenes.fingerprint:
            warn(f"{self.train_scenes} does not hold the scenes that this run has trained on so far")
        if rank == 0 and (before := state_dict.get("ranks", ranks)) != ranks:
            warn(
                f"the number of ranks changes from {before} to {ranks}, and with it the batches in a step, at the same "
                "learning rate. No batch is skipped or repeated, but the weights will differ from an unbroken run's"
            )


def _repeat_findings(key: str, shards: Shards) -> None:
    findings = shards.manifest.get("warnings", [])
    for finding in findings[:SHOWN_WARNINGS]:
        warn(f"data.{key} was converted with: {finding}")
    if len(findings) > SHOWN_WARNINGS:
        warn(f"data.{key} has {len(findings) - SHOWN_WARNINGS} more warnings; see `foreroad inspect {shards.folder}`")


class TrainingStream:
    """Holds no reference to the trainer, so that it can be sent to workers that are spawned and not forked."""

    def __init__(self, data: SceneDataModule, first: int, rank: int, ranks: int) -> None:
        self.scenes, self.view, self.seed = data.train_scenes, data.view, data.seed
        self.other_egos, self.mirror, self.nudge = data.other_egos, data.mirror, data.nudge
        self.shares = np.diff([*range(0, data.batch_size, data.windows_per_scene), data.batch_size]).tolist()
        self.first, self.ranks = first + rank, ranks
        self.without_future: set[int] = set()

    def numbers(self) -> Iterator[int]:
        worker, workers = worker_share()
        return count(self.first + worker * self.ranks, workers * self.ranks)

    def batches(self, numbers: Iterator[int]) -> Iterator[Windows[ndarray]]:
        return map(self.batch, numbers)

    def batch(self, batch: int) -> Windows[ndarray]:
        rng = np.random.default_rng([self.seed, 1, batch])
        places = range(batch * len(self.shares), (batch + 1) * len(self.shares))
        numbers = [self.scenes.number_at(self.seed, place) for place in places]
        read = zip(numbers, self.scenes.read(numbers), self.shares, strict=True)
        windows = join([self._windows(number, scene, share, rng) for number, scene, share in read])
        nudge(windows, self.nudge, rng)
        return windows

    def _windows(self, first: int, scene: Scene, share: int, rng: np.random.Generator) -> Windows[ndarray]:
        for offset in range(len(self.scenes)):
            number = (first + offset) % len(self.scenes)
            scene = self.scenes.read([number])[0] if offset else scene
            if vehicles := viewpoints(scene, self.view):
                scene = as_ego(scene, vehicles[rng.integers(len(vehicles))])
            places = random_places(scene, self.view, share, self.other_egos, rng)
            if places is not None:
                windows, _ = cut(scene, self.view, *places, number)
                return mirrored(windows) if rng.random() < self.mirror else windows
            if number not in self.without_future:
                self.without_future.add(number)
                warn(f"nobody in scene {scene.id} is seen for {self.view.step} s; the next scene is read in its place")
        raise InputError(f"{self.scenes}: nobody in it is seen for {self.view.step} s, so there is nothing to learn")
