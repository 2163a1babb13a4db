import gzip
import subprocess
from pathlib import Path

import numpy as np
import pytest

import foreroad
from foreroad.logs import limits
from foreroad.scene.geometry import norm
from foreroad.scene.road_map import LaneKind, Light
from foreroad.scene.scene import Kind
from tests.logs import samples


def scenes(name, data):
    Path(name).write_bytes(data)
    return foreroad.read_scenes(name)


def test_the_tests_own_checksum_is_crc32c():
    assert samples.crc32c(b"123456789") == 0xE3069283  # the published check value


def test_waymo_scenarios_keep_their_tracks_lanes_signals_and_agents_to_predict():
    scene, second = scenes(
        "a.tfrecord-00000-of-01000",
        samples.framed(samples.waymo_scenario()) + samples.framed(samples.waymo_scenario("second")),
    )
    ego, (walker,) = scene.ego, scene.focal
    assert (scene.id, second.id, scene.present, scene.track_ids[ego], scene.kind[walker]) == (
        "first",
        "second",
        10,
        "7",
        Kind.PEDESTRIAN,
    )
    np.testing.assert_allclose(
        scene.position[ego] + scene.origin, [[7000 + 0.8 * n, -9000] for n in range(21)], atol=1e-4
    )
    np.testing.assert_allclose(scene.heading[ego], 0, atol=1e-5)
    assert np.flatnonzero(~scene.valid[walker]).tolist() == [3, 4]
    first, onward, bike = scene.road.lanes
    assert (first.successors, first.left, onward.in_junction, bike.kind) == ((1,), 2, True, LaneKind.BIKE)
    assert first.speed_limit == pytest.approx(11.176)
    assert [(line.lane, line.along) for line in scene.road.lights + scene.road.stop_signs] == [(1, 1), (2, 28)]
    assert scene.signals.tolist() == [[Light.RED] * 12 + [Light.GREEN] * 9]


@pytest.mark.parametrize("version", ["2018b", "2020a"])
def test_commonroad_scenarios_keep_their_tracks_lanes_limits_and_signals(version):
    (scene,) = scenes("a.xml", samples.commonroad(version))
    np.testing.assert_allclose(scene.position[0, :, 0] + scene.origin[0], np.arange(4, 25), atol=1e-4)
    assert (scene.velocity[:, :, 0].mean(1).tolist(), scene.valid.all(), scene.size[0, 0]) == (
        [10, 0],
        True,
        pytest.approx(4.2),
    )
    first = scene.road.lanes[0]
    assert (first.successors, first.left, first.speed_limit, scene.road.lanes[2].right) == ((1,), 2, 13.5, 0)
    if version == "2020a":  # green for steps 1 to 4 and 11 to 14; the scene runs from step 2 to 12
        assert scene.signals.tolist() == [[Light.GREEN] * 6 + [Light.RED] * 12 + [Light.GREEN] * 3]
        assert [(line.lane, round(line.along)) for line in scene.road.lights + scene.road.stop_signs] == [
            (0, 48),
            (1, 50),
        ]


def test_gzipped_floating_car_data_finds_its_network_and_is_moved_to_box_centres():
    Path("a.net.xml.gz").write_bytes(gzip.compress(samples.NETWORK))
    (scene,) = scenes("fcd.xml.gz", gzip.compress(samples.fcd()))
    np.testing.assert_allclose(scene.position[0, 0] + scene.origin, [7.5, 0], atol=1e-5)
    assert [lane.successors for lane in scene.road.lanes] == [(1,), (2,), ()]
    assert scene.signals.tolist() == [[Light.RED] * 10 + [Light.GREEN] * 20 + [Light.RED] * 10]


def test_a_log_that_sumo_wrote_matches_what_sumo_reports(cli, tmp_path):
    sumolib = pytest.importorskip("sumolib")

    def run(tool, *words):
        subprocess.run(
            [sumolib.checkBinary(tool), *words, "--xml-validation", "never"], check=True, capture_output=True
        )

    run("netgenerate", "--grid", "--grid.number", "3", "--default-junction-type", "traffic_light", "-o", "grid.net.xml")
    flows = '<flow id="f" type="big" from="A1B1" to="B1B2" period="6" end="60"/><flow id="g" from="B0B1" to="B1A1" period="5" end="60"/>'
    Path("grid.rou.xml").write_text(f'<routes><vType id="big" vClass="bus" length="11"/>{flows}</routes>')
    Path("states.add.xml").write_text(
        '<additional><timedEvent type="SaveTLSStates" source="B1" dest="lights.xml"/></additional>'
    )
    run(
        "sumo",
        "-n",
        "grid.net.xml",
        "-r",
        "grid.rou.xml",
        "-a",
        "states.add.xml",
        "--step-length",
        "0.1",
        "--end",
        "100",
        "--fcd-output",
        "fcd.xml",
    )
    found = cli("inspect", "fcd.xml")
    assert (found["states"], found["warnings"], set(found["kinds"])) == (
        Path("fcd.xml").read_text().count("<vehicle "),
        [],
        {"car", "bus"},
    )
    assert found["on_lane"] > 0.98
    cli("convert", tmp_path, "--scene-seconds", 100, "--out", tmp_path / "out")
    (scene,) = foreroad.Shards("out")
    assert set(scene.size[:, 0]) == {5, 11}
    assert norm(scene.velocity[scene.valid]).max() > 10
    reported = [one.state for one in sumolib.xml.parse("lights.xml", "tlsState")]
    links = {
        link.via: int(link.linkIndex) for link in sumolib.xml.parse("grid.net.xml", "connection") if link.tl == "B1"
    }
    assert len(links) > 8
    for line, shown in zip(scene.road.lights, scene.signals, strict=True):
        if (link := links.get(scene.road.lanes[line.lane].id)) is not None:
            assert "".join(" gyr"[state] for state in shown) == "".join(state[link] for state in reported).lower()


EXAMPLE = samples.message((1, samples.message((1, samples.message((1, b"state/x"))))))
NESTED = b"<commonRoad commonRoadVersion='2020a' timeStepSize='0.1'>" + b"<a>" * 100


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.tfrecord", b"", "empty"),
        ("a.tfrecord", b"a plain line of text\n", "not a TFRecord"),
        ("a.tfrecord", samples.framed(samples.waymo_scenario())[:-9], "record 1 is cut off"),
        ("a.tfrecord", samples.framed(EXAMPLE), "tf.Example"),
        ("a.tfrecord", samples.framed(b"x", length=2**40), "over the limit"),
        ("a.xml", samples.commonroad()[:-200], "cut off"),
        ("a.xml", samples.commonroad("2017a"), "2018b and 2020a are read"),
        ("a.xml", samples.commonroad().replace(b'successor ref="2"', b'successor ref="5"'), "lanelet 1: refers to '5'"),
        (
            "a.xml",
            samples.commonroad().replace(b"<x>8</x>", b"<x>far</x>"),
            "obstacle 8: position/point/x is not a finite",
        ),
        ("a.xml", NESTED, "nesting"),
        ("a.xml", b'<!DOCTYPE a [<!ENTITY b "c">]><fcd-export>&b;</fcd-export>', "entities"),
        ("a.xml", b"<html/>", "root element is <html>"),
        ("a.xml.gz", gzip.compress(samples.fcd())[:-20], "cut off"),
        ("a.net.xml", samples.NETWORK.replace(b'via=":j_0"', b'via=":k"'), "refers to the lane ':k'"),
        ("a.csv", b"id,t,x,y\n" + b"1" * 2_000_000, "length of a line"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_by_name(cli, name, data, cause):
    Path(name).write_bytes(data)
    message = cli.refuses("inspect", name)
    assert f"error: {name}: " in message
    assert cause in message


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused(cli, monkeypatch):
    monkeypatch.setattr(limits, "WHOLE_FILE_BYTES", 100_000)
    Path("a.net.xml.gz").write_bytes(gzip.compress(b"<net>" + b"<type/>" * 100_000))
    assert "over the limit of 100,000" in cli.refuses("inspect", "a.net.xml.gz")
