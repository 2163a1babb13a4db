"""Recording the built-in policies as shards."""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from foreroad import __version__
from foreroad.console import Progress, say
from foreroad.errors import InputError
from foreroad.evaluation.running import run_episodes
from foreroad.logs.batched_writing import BatchedOutput
from foreroad.logs.episode_shards import EpisodeShards, episode_notes, episode_samples, open_shards, write_episodes
from foreroad.logs.experience_shards import ExperienceShards, experience_sample
from foreroad.logs.shard_writing import Sample, ShardFile, scene_samples, warn_of_cropping, write_manifest
from foreroad.logs.shards import Shards
from foreroad.methods.built_in import BUILT_IN, built_in
from foreroad.methods.mb2po.sac_replay import LEARNERS, sac_replay
from foreroad.parallel import default_workers, forked_map
from foreroad.remote import located
from foreroad.settings import checked
from foreroad.sharing import ALONE, Ranks, digest
from foreroad.simulation.suites.base import Split, Suite, TaskSuite
from foreroad.simulation.suites.registry import find_suite
from foreroad.simulation.suites.stamps import suite_stamp

WORLDS = 50  # that the simulator steps together
# A shard is what a rank takes on at a time, and what an interruption loses. There are enough of them for many ranks,
# unless they would hold fewer episodes than the first of these, or more than the second.
SHARDS, SHARD_EPISODES, SEARCHED_SHARD_EPISODES = 256, (WORLDS, 1000), (5, 1000)


class _Recorder:
    """A built-in policy in a suite, and what is kept of its episodes."""

    def __init__(self, suite: Suite, policy: str) -> None:
        self.suite, self.driver = suite, built_in(policy, suite)
        self.task = suite.task if isinstance(suite, TaskSuite) else None
        self.label = None if self.task else BUILT_IN[policy].label
        self.content = (EpisodeShards if self.task else ExperienceShards if self.label else Shards).content

    def batches(self, seeds: Sequence[int]) -> list[Sequence[int]]:
        least, most = SEARCHED_SHARD_EPISODES if self.label else SHARD_EPISODES
        size = min(most, least * math.ceil(len(seeds) / SHARDS / least))
        return [seeds[start : start + size] for start in range(0, len(seeds), size)]

    def record(self, seeds: Sequence[int]) -> Generator[tuple[str, Any], None, None]:
        """Each episode's outcome, with its scene, its `Episode`, or its id and rows of experience."""
        if self.label:
            labelled = forked_map(partial(self.label, self.driver, self.suite), seeds, default_workers())
            for seed, (rows, outcome) in zip(seeds, labelled, strict=True):
                yield outcome, (f"{self.suite.name}-{seed}", rows)
        else:
            for result in run_episodes(self.driver, self.suite, seeds, True, batch=WORLDS, workers=default_workers()):
                yield result.ending, result.scene or result.episode

    def samples(self, recorded: Iterator[Any], returns: list[float]) -> Iterator[Sample]:
        """Encodes one batch. How a map is cropped depends on the scenes before, so batches must not share a call."""
        if self.task:
            return episode_samples(recorded, self.task.spaces, returns)
        if self.label:
            return (experience_sample(name, rows) for name, rows in recorded if rows)  # a bad start has none
        return scene_samples(recorded, whole_maps=False)


@checked
def generate(
    suite: str,
    episodes: int,
    out: str | Path,
    seed: int = 0,
    split: Split = "train",
    policy: str = "data_policy",
    ranks: Ranks = ALONE,
    until_return: float | None = None,
) -> Any:
    """Record a built-in policy's episodes as shards. After an interruption, the same call keeps the finished shards.

    Args:
        suite: The name or path of a suite or task.
        episodes: How many to record.
        out: A new folder or URL for the shards, or that of the interrupted call.
        seed: Chooses the episodes. Different seeds share none.
        split: The split that their seeds come from.
        policy: A built-in policy or, in a task, `sac` or `quick_sac`.
        ranks: The processes that make this call together. The shards do not depend on their number.
        until_return: For those two, the mean return of ten episodes in a row at which to stop early.

    Returns:
        The opened shards, or None on ranks above 0. They hold scenes, a task's episodes, or the labelled experience of
        a policy that searches.
    """
    found = find_suite(suite)
    if until_return is not None and policy not in LEARNERS:
        raise InputError(f"until_return is for {' and '.join(LEARNERS)}, which learn as they go, and not for {policy}")
    seeds, origin = found.seeds(split, seed, episodes), {"suite": suite, "policy": policy, "split": split, "seed": seed}
    if isinstance(found, TaskSuite) and policy in LEARNERS:
        ranks.say_alone("each of SAC's episodes depends on those before it")
        until = {} if until_return is None else {"until_return": until_return}
        notes = {"generated": origin | until | {"outcomes": {}}}
        replay = sac_replay(found.task, seeds, policy, until_return)
        return write_episodes(replay, found.task.spaces, out, notes=notes.copy) if ranks.leads else None
    recorder, output = _Recorder(found, policy), BatchedOutput(located(out), [""], ranks)
    signature = digest([__version__, origin, episodes, suite_stamp(suite)])
    with output.claimed():
        ranks.agree(signature, "what they are to generate")
        _write_batches(recorder, seeds, signature, output)
        if not ranks.leads:
            return None
        output.remove_stale()
        notes = {"generated": origin | {"outcomes": Counter(chain.from_iterable(output.receipts("outcomes")))}}
        if recorder.task:
            notes = episode_notes(recorder.task.spaces, list(chain.from_iterable(output.receipts("returns")))) | notes
        write_manifest(output.folder, output.receipts("shards", ""), notes.copy, recorder.content)
    shards = open_shards(out)
    if isinstance(shards, Shards):
        warn_of_cropping(shards)
    return shards


def _write_batches(recorder: _Recorder, seeds: Sequence[int], signature: str, output: BatchedOutput) -> None:
    batches, ranks = recorder.batches(seeds), output.ranks
    todo = output.unfinished(len(batches), lambda _: signature)
    done = len(seeds) - sum(len(batches[number]) for number in todo)
    if done and ranks.leads:
        say(f"continuing: {done} of {len(seeds)} episodes are already recorded")

    def written(number: int) -> int:
        shard, outcomes, returns = ShardFile(output.folder, number), list[str](), list[float]()

        def episodes() -> Iterator[Any]:
            for outcome, episode in islice(recorded, len(batches[number])):
                outcomes.append(outcome)
                yield episode

        for sample in recorder.samples(episodes(), returns):
            shard.add(sample)
        output.close(number, signature, {"": shard}, {"outcomes": outcomes, "returns": returns})
        return len(outcomes)

    # One stream for all of this rank's batches, so that its workers never wait for each other at the end of one.
    mine = [seed for number in ranks.mine(todo) for seed in batches[number]]
    with closing(recorder.record(mine)) as recorded, Progress("generate", len(seeds), done, ranks.leads) as progress:
        for count in ranks.collect(map(written, ranks.mine(todo))):
            progress.advance(count)
