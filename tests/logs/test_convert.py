from pathlib import Path

import pytest
from PIL import Image

import foreroad
from foreroad.logs import convert
from tests.builders import write_tracks
from tests.logs import samples


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Eight recordings of two scenes each, in four batches."""
    monkeypatch.setattr(convert, "BATCH_FILES", 2)
    (tmp_path / "logs").mkdir()
    for number in range(8):
        write_tracks(tmp_path / f"logs/{number}.csv", angle=number, steps=320)
    return "logs"


def content(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_output_does_not_depend_on_the_number_of_workers(cli, logs):
    for workers in (1, 2):
        assert cli("convert", logs, "--workers", workers, "--out", workers)["scenes"] == 16
    assert content("1") == content("2")


def test_an_interrupted_conversion_continues_to_the_same_bytes(cli, logs, monkeypatch):
    cli("convert", logs, "--out", "whole")
    read, names = convert.read_log, []

    def interrupted(log, options):
        names.append(log.path.name)
        if names.count("5.csv") == 1 and names[-1] == "5.csv":
            raise KeyboardInterrupt
        return read(log, options)

    monkeypatch.setattr(convert, "read_log", interrupted)
    with pytest.raises(AssertionError):
        cli("convert", logs, "--workers", 1, "--out", "broken")
    assert "unfinished" in cli.refuses("inspect", "broken")
    cli("convert", logs, "--workers", 1, "--out", "broken")
    assert names[6:] == ["4.csv", "5.csv", "6.csv", "7.csv"]
    assert content("broken") == content("whole")


def test_a_bad_file_stops_it_by_name_or_is_listed_with_none_of_its_scenes(cli, logs):
    Path("logs/6b.tfrecord").write_bytes(samples.framed(samples.waymo_scenario()) + b"cut")
    assert "logs/6b.tfrecord: record 2 is cut off" in cli.refuses("convert", logs, "--out", "out")
    result = cli("convert", logs, "--skip-bad", "--out", "out")
    assert "continuing" in cli.messages
    assert result["skipped"] == [{"file": "logs/6b.tfrecord", "cause": "record 2 is cut off or damaged"}]
    assert [scene.tags["source"] for scene in foreroad.Shards("out")] == ["track_table"] * 16


def test_a_map_added_since_the_interruption_reaches_the_finished_batches(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(convert, "BATCH_FILES", 1)
    (tmp_path / "logs").mkdir()
    Path("logs/a.xml").write_bytes(samples.fcd())
    Path("logs/b.xml").write_bytes(samples.fcd()[:-30])
    cli.refuses("convert", "logs", "--out", "out")
    Path("logs/b.xml").write_bytes(samples.fcd())
    Path("logs/town.net.xml").write_bytes(samples.NETWORK)
    cli("convert", "logs", "--out", "out")
    assert [len(scene.road.lanes) for scene in foreroad.Shards("out")] == [3, 3]


def test_logs_of_one_name_are_told_apart_by_their_folders_and_one_given_twice_is_refused(cli, tmp_path):
    for site in "ab":
        (tmp_path / f"sites/{site}/day").mkdir(parents=True)
        write_tracks(tmp_path / f"sites/{site}/day/t.csv")
    cli("convert", "sites", "--out", "out")
    assert [scene.id for scene in foreroad.Shards("out")] == ["a/day/t", "b/day/t"]
    assert "seem to be one recording" in cli.refuses("convert", "sites/a", "sites/b/../a/day/t.csv", "--out", "twice")


def test_the_split_keeps_each_recording_whole(cli, logs):
    cli("convert", logs, "--val-fraction", 0.25, "--out", "out")
    train, val = ([scene.tags["recording"] for scene in foreroad.Shards(f"out/{split}")] for split in ("train", "val"))
    assert (len(train), len(val), set(train) & set(val)) == (12, 4, set())
    assert cli("inspect", "out")["val"]["scenes"] == 4
    assert "no recording for val" in cli.refuses("convert", "logs/0.csv", "--val-fraction", 0.25, "--out", "other")


def test_the_scenarios_of_one_tfrecord_are_split_one_by_one(cli):
    Path("a.tfrecord").write_bytes(
        b"".join(samples.framed(samples.waymo_scenario(str(n), steps=12)) for n in range(30))
    )
    result = cli("convert", "a.tfrecord", "--val-fraction", 0.5, "--out", "out")
    assert 8 <= result["val"]["scenes"] == 30 - result["train"]["scenes"] <= 22


def test_inspect_plays_a_scene(cli):
    Path("a.xml").write_bytes(samples.commonroad())
    cli("inspect", "a.xml", "--video", "a.gif")
    with Image.open("a.gif") as video:
        assert video.n_frames == 21
    assert "has no scene 1" in cli.refuses("inspect", "a.xml", "--video", "b.gif", "--scene", 1)
