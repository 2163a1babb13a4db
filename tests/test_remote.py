"""When a read is tried again, against a scripted store and a clock that only sleeping moves."""

from types import SimpleNamespace

import pytest

from foreroad import InputError, remote


@pytest.fixture
def read(monkeypatch):
    clock, replies = [0.0], []

    def cat_file(path, start, end):
        if (reply := replies.pop(0)) == "down":
            raise ConnectionError("reset")
        return reply.encode()

    def check(data):
        if data != b"good":
            raise remote.DamagedError("is damaged")

    def read(script):
        replies[:] = script
        return remote.Remote("mock://store/shard.tar").read_range(0, 4, check)

    monkeypatch.setattr(remote, "time", SimpleNamespace(monotonic=lambda: sum(clock), sleep=clock.append))
    monkeypatch.setattr(remote, "_answered", set())
    monkeypatch.setattr(remote, "_warned", {})
    monkeypatch.setattr(remote.Remote, "_open", lambda self: (SimpleNamespace(cat_file=cat_file), self.url))
    read.clock = clock
    return read


@pytest.mark.parametrize("outage", [0, 4, 15])
def test_wrong_bytes_are_asked_for_again_however_long_the_store_was_down(read, outage):
    read(["good"])
    assert read(["down"] * outage + ["flip", "down", "flip", "good"]) == b"good"


def test_lasting_damage_is_named_within_seconds(read):
    with pytest.raises(InputError, match=r"^mock://store/shard.tar: is damaged$"):
        read(["flip"] * 99)
    assert 0 < sum(read.clock) < 5


@pytest.mark.parametrize("has_answered, least, most", [(False, 1, 5), (True, 280, 300)])
def test_a_store_that_has_answered_gets_minutes_and_another_seconds(read, has_answered, least, most):
    if has_answered:
        read(["good"])
    with pytest.raises(InputError, match=r"the store does not answer \(reset\)"):
        read(["down"] * 99)
    assert least < sum(read.clock) <= most
