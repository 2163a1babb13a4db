import gc
import multiprocessing
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from foreroad import InputError, View, write_shards
from foreroad.datamodules import SceneDataModule
from tests.builders import straight_scene


def stream(shards, rank=0, ranks=1, **changes):
    keys = {"train": shards.folder, "val": shards.folder, "batch_size": 2, "windows_per_scene": 2, "workers": 0}
    data = SceneDataModule(**keys | changes)
    data.trainer = SimpleNamespace(global_rank=rank, world_size=ranks)
    data.setup("fit")
    return data


def places(data, batches):
    return [batch.place.tolist() for batch in islice(data.train_dataloader(), batches)]


def test_d3_each_pass_has_every_scene_in_a_new_order_that_the_seed_repeats(merge_logs):
    order = [batch[0][0] for batch in places(stream(merge_logs), 26)]
    assert sorted(order[:13]) == sorted(order[13:]) == list(range(13))
    assert order[:13] != order[13:]
    assert places(stream(merge_logs), 26) == places(stream(merge_logs), 26) != places(stream(merge_logs, seed=1), 26)


@pytest.mark.parametrize("workers", [1, 2])
def test_d3_workers_change_nothing_and_outlive_a_pass(merge_logs, workers):
    assert places(stream(merge_logs, workers=workers), 30) == places(stream(merge_logs), 30)


def test_ranks_take_turns_in_one_sequence(merge_logs):
    whole = places(stream(merge_logs), 12)
    assert [places(stream(merge_logs, rank, 2, workers=2), 6) for rank in (0, 1)] == [whole[0::2], whole[1::2]]


def test_ranks_validate_each_window_once(merge_logs):
    def windows(data):
        return [place for batch in data.val_dataloader() for place in batch.place.tolist()]

    whole = windows(stream(merge_logs, batch_size=4))
    assert len(set(map(tuple, whole))) == len(whole) > 13
    assert sorted(windows(stream(merge_logs, 0, 2)) + windows(stream(merge_logs, 1, 2))) == sorted(whole)


@pytest.mark.parametrize("view", [View(), View(step=0.1, history=20, horizon=30, agents=3)])
def test_d8_the_same_shards_serve_any_view_and_hold_each_state_once(merge_logs, view):
    batch = next(iter(stream(merge_logs, view=view).train_dataloader()))
    assert batch.seen.agents.shape[2] == view.history
    assert batch.future.shape[2] == view.horizon
    assert merge_logs.summary()["bytes"] < sum(21 * scene.valid.size + 20_000 for scene in merge_logs)


def test_a_damaged_shard_is_named_plainly_even_from_a_worker(tmp_path):
    shards = write_shards([straight_scene(id="a"), straight_scene(id="b")], tmp_path / "out", shard_bytes=1)
    path = tmp_path / "out/shard-000001.tar"
    path.write_bytes(b"x" + path.read_bytes()[1:])
    with pytest.raises(InputError, match=r"^\S+shard-000001\.tar: is damaged"):
        places(stream(shards, workers=1), 4)


def test_a_scene_with_nothing_to_learn_is_passed_over_aloud(tmp_path, capsys):
    shards = write_shards([straight_scene(id="brief", steps=3), straight_scene()], tmp_path / "out")
    assert np.array(places(stream(shards), 4))[..., 0].min() == 1
    assert capsys.readouterr().err.count("scene brief") == 1


def test_data_sets_are_mixed_by_weight_each_in_whole_passes_of_its_own(tmp_path):
    sizes, weights = (3, 5, 4), (0.5, 0.2, 0.3)
    sets = [write_shards([straight_scene(id=str(n)) for n in range(size)], tmp_path / str(size)) for size in sizes]
    sources = [{"path": str(one.folder), "weight": weight} for one, weight in zip(sets, weights, strict=True)]
    order = np.array([batch[0][0] for batch in places(stream(sets[0], train=sources), 100)])
    for first, size, weight in zip((0, 3, 8), sizes, weights, strict=True):
        own = order[(order >= first) & (order < first + size)] - first
        assert len(own) == round(100 * weight)
        assert (np.sort(own[: 4 * size].reshape(4, size)) == np.arange(size)).all()


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ("[]", "lists no data set"),
        ("[{path: a, wieght: 2}]", "did you mean 'weight'"),
        ("[{path: a, weight: 0}]", "must be a number above zero"),
        ("[{weight: 2}]", "needs a path"),
        ("[nowhere]", "nowhere: no such folder"),
    ],
)
def test_a_bad_mixture_is_refused_by_key(sources, cause, cli):
    message = cli.refuses("train", "forecaster", "size=smoke", f"data.train={sources}")
    assert "data.train" in message and cause in message


@pytest.mark.parametrize("workers", [0, 1])
def test_d6_fifty_passes_cut_short_leave_no_files_processes_or_memory(merge_logs, workers):
    def held():
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return len(list(Path("/proc/self/fd").iterdir())), len(multiprocessing.active_children()), pages * 4096 / 1e6

    data = stream(merge_logs, workers=workers)
    for _ in range(5):
        places(data, 3)
    files, children, megabytes = held()
    for _ in range(50):
        places(data, 3)
    assert held()[:2] == (files, children)
    assert held()[2] < megabytes + 10
