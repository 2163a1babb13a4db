import numpy as np
import pytest

from foreroad import InputError
from foreroad.logs.replay import LEAST_ERROR, Replay


def filled(count, capacity=5):
    replay = Replay(capacity, priority=0.5)
    for start in range(0, count, 3):
        replay.add({"number": np.arange(start, min(count, start + 3)).astype(np.int16)})
    return replay


def test_rows_are_drawn_by_priority_and_their_weights_undo_it():
    replay, errors = filled(5), np.array([1.0, 4.0, 9.0, 16.0, 0.0])
    replay.reprioritise(np.arange(5), errors)
    drawn = replay.draw(100_000, 1.0, np.random.default_rng(0))
    chances = np.sqrt(errors + LEAST_ERROR)
    np.testing.assert_allclose(np.bincount(drawn["number"]) / 1e5, chances / chances.sum(), atol=1e-4)
    np.testing.assert_allclose(np.bincount(drawn["number"], drawn["weight"]) / 1e5, 0.2, atol=2e-3)


def test_the_oldest_rows_make_room_and_keep_their_dtype():
    assert set(filled(13).draw(50, 0.4, np.random.default_rng(0))["number"].tolist()) == {8, 9, 10, 11, 12}
    replay = Replay(4, 0.6)
    replay.add({"number": np.arange(11, dtype=np.int8)})
    assert (sorted(replay.columns["number"]), replay.columns["number"].dtype) == ([7, 8, 9, 10], np.int8)


@pytest.mark.parametrize("count", [3, 5, 13])
def test_a_loaded_replay_goes_on_as_the_saved_one_would(count, tmp_path):
    replay, loaded = filled(count), Replay(5, 0.5)
    replay.reprioritise(np.arange(3), np.array([7.0, 0.1, 2.0]))
    replay.save(tmp_path / "part", stamp=9)
    loaded.load(tmp_path / "part", stamp=9)
    draws = []
    for one in (replay, loaded):
        one.add({"number": np.array([99], np.int16)})
        draws.append(one.draw(40, 0.4, np.random.default_rng(1)))
    np.testing.assert_equal(*draws)


def test_a_damaged_missing_or_other_replay_is_refused_by_name(tmp_path):
    filled(5).save(path := tmp_path / "part", stamp=9)
    with pytest.raises(InputError, match="part: holds the replay after 9 batches"):
        Replay(5, 0.5).load(path, stamp=10)
    data = path.read_bytes()
    for damaged in (data[:-3], data[:-1] + b"\x7f"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"part: is .*damaged"):
            Replay(5, 0.5).load(path, stamp=9)
    with pytest.raises(InputError, match=r"gone: .*No such file"):
        Replay(5, 0.5).load(tmp_path / "gone", stamp=9)
