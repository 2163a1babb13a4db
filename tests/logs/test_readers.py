import io
import tarfile

import numpy as np
import pandas as pd
import pytest
from pyproj import Proj

import foreroad
from foreroad.scene.scene import Kind
from tests.builders import write_tracks


def argoverse1(path, time, position):
    rows = pd.DataFrame({"TIMESTAMP": 315971803.58 + time, "TRACK_ID": "a", "OBJECT_TYPE": "AGENT"})
    rows.assign(X=position[:, 0], Y=position[:, 1], CITY_NAME="PIT").to_csv(path, index=False)
    return foreroad.read_scenes(path)[0]


def test_irregular_times_are_resampled_and_what_is_missing_is_derived_and_flagged(tmp_path):
    time = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.07, 0.2, 49)])
    scene = argoverse1(tmp_path / "1.csv", time, np.array([2700.0, 1200.0]) + time[:, None] * [3.0, 4.0])
    clock = (np.arange(scene.steps) - scene.present) * 0.1 + time[19]
    np.testing.assert_allclose(scene.position[0] + scene.origin, [2700, 1200] + clock[:, None] * [3, 4], atol=1e-3)
    np.testing.assert_allclose(scene.velocity[0], np.tile([3, 4], (scene.steps, 1)), atol=1e-2)
    np.testing.assert_allclose(scene.heading[0], np.arctan2(4, 3), atol=1e-3)
    assert (scene.derived.all(), scene.present, scene.focal) == (True, round(time[19] * 10), (0,))


def test_derived_states_say_nothing_of_the_future(tmp_path):
    rng = np.random.default_rng(0)
    time, past = np.cumsum(rng.uniform(0.07, 0.3, 50)), rng.normal(0, 0.05, (50, 2))
    later = np.maximum(0, time - time[19])[:, None]
    east, north = (argoverse1(tmp_path / "1.csv", time, past + later * way) for way in ([9, 0], [0, 9]))
    seen = slice(east.present + 1)
    np.testing.assert_allclose(east.heading[:, seen], north.heading[:, seen], atol=1e-2)
    np.testing.assert_allclose(east.velocity[:, seen], north.velocity[:, seen], atol=1e-3)


def test_a_long_recording_is_cut_into_scenes_without_losing_a_state(tmp_path):
    scenes = foreroad.read_scenes(write_tracks(tmp_path / "long.csv", steps=700))
    assert [scene.steps for scene in scenes] == [234, 234, 232]
    assert sum(scene.valid.sum() for scene in scenes) == 3 * 700
    assert len({scene.id for scene in scenes}) == 3


def test_a_track_is_not_invented_across_a_long_gap(tmp_path):
    rows = pd.read_csv(write_tracks(tmp_path / "t.csv"))
    rows[~((rows.track_id == 1) & rows.frame_id.between(20, 39))].to_csv(tmp_path / "t.csv", index=False)
    assert np.flatnonzero(~foreroad.read_scenes(tmp_path / "t.csv")[0].valid[1]).tolist() == list(range(20, 40))


@pytest.fixture
def interaction(tmp_path):
    """A site in INTERACTION's layout: two lanes side by side at x = 1000 m, then one with a stop sign."""
    utm = Proj(proj="utm", zone=31, ellps="WGS84")
    corners = {1: (0, -2), 2: (80, -2), 3: (0, 2), 4: (80, 2), 5: (0, 6), 6: (80, 6), 7: (120, -2), 8: (120, 2)}
    places = {key: utm(*np.add(utm(0, 0), np.add(xy, 1000)), inverse=True) for key, xy in corners.items()}
    nodes = "".join(f"<node id='{key}' lat='{lat:.12f}' lon='{lon:.12f}'/>" for key, (lon, lat) in places.items())
    bounds = {
        11: (2, 1, "solid"),
        12: (3, 4, "dashed"),
        13: (6, 5, "solid"),
        14: (2, 7, "solid"),
        15: (4, 8, "solid"),
        16: (7, 8, "usR1-1"),
    }
    ways = "".join(
        f"<way id='{key}'><nd ref='{a}'/><nd ref='{b}'/><tag k='subtype' v='{kind}'/></way>"
        for key, (a, b, kind) in bounds.items()
    )
    lanelets = "".join(
        f"<relation id='{key}'><member ref='{left}' role='left'/><member ref='{right}' role='right'/>"
        f"<member ref='{rule}' role='regulatory_element'/><tag k='type' v='lanelet'/></relation>"
        for key, left, right, rule in ((21, 12, 11, 31), (22, 13, 12, 31), (23, 15, 14, 32))
    )
    rules = (
        "<relation id='31'><tag k='subtype' v='speed_limit'/><tag k='sign_type' v='25mph'/></relation>"
        "<relation id='32'><member ref='16' role='ref_line'/><tag k='subtype' v='all_way_stop'/></relation>"
    )
    site = tmp_path / "recorded_trackfiles/site"
    site.mkdir(parents=True)
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/site.osm").write_text(f"<osm>{nodes}{ways}{lanelets}{rules}</osm>")
    walking = "".join(f"P4,{n},{100 * n},pedestrian/bicycle,1010,{1000 + n / 10},0,1\n" for n in range(30))
    (site / "pedestrian_tracks_000.csv").write_text("track_id,frame_id,timestamp_ms,agent_type,x,y,vx,vy\n" + walking)
    return write_tracks(site / "vehicle_tracks_000.csv", offset=(1000, 1000), steps=30)


def test_an_interaction_site_brings_its_map_and_its_pedestrians(interaction, cli, tmp_path):
    assert cli("inspect", interaction)["on_lane"] == 1
    assert cli("convert", tmp_path / "recorded_trackfiles", "--out", tmp_path / "out")["scenes"] == 1
    (scene,) = foreroad.Shards(tmp_path / "out")
    first, beside, onward = scene.road.lanes
    np.testing.assert_allclose(first.line[[0, -1]] + (*scene.origin, 0), [[1000, 1000, 4], [1080, 1000, 4]], atol=1e-3)
    assert (first.left, first.right, beside.right, first.successors, onward.successors) == (1, None, 0, (2,), ())
    assert first.speed_limit == pytest.approx(11.176)
    assert (scene.road.stop_signs[0].lane, scene.road.stop_signs[0].along) == (2, pytest.approx(40, abs=1e-3))
    walker = scene.track_ids.index("P4")
    assert (scene.kind[walker], scene.derived[walker].tolist()) == (Kind.PEDESTRIAN, [True, False, True])
    assert scene.heading[walker] == pytest.approx(np.pi / 2)


SAVED_OTHERWISE = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows lines": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "capitals": lambda text: text.upper().encode(),
    "title and empty rows": lambda text: ("Tracks, Monday\n\n" + text.replace("\n1,0,", "\n,,,\n\n1,0,")).encode(),
    "rows reversed": lambda text: "\n".join([text.split("\n")[0], *text.split("\n")[:0:-1], ""]).encode(),
}


@pytest.mark.parametrize("form", SAVED_OTHERWISE)
def test_a_table_reads_the_same_however_it_was_saved(form, tmp_path):
    path = write_tracks(tmp_path / "t.csv")
    (clean,) = foreroad.read_scenes(path)
    path.write_bytes(SAVED_OTHERWISE[form](path.read_text()))
    (other,) = foreroad.read_scenes(path)
    for name in ("position", "heading", "velocity", "valid", "kind", "size"):
        np.testing.assert_array_equal(getattr(other, name), getattr(clean, name))


BROKEN = {
    "empty": (lambda data: b"", "empty"),
    "header only": (lambda data: data.split(b"\n")[0], "no rows"),
    "cut in a row": (lambda data: data[:-30], "line 181 has"),
    "cut in a value": (lambda data: data[:-3], "cut off"),
    "foreign": (lambda data: b"name,age\nAda,36\n", "no header"),
    "binary": (lambda data: bytes(range(256)), "not UTF-8"),
    "no y": (lambda data: data.replace(b",y,", b",z,"), "no column for y"),
    "a word": (
        lambda data: data.replace(b"\n0,2,200,", b"\n0,2,soon,"),
        "line 4: timestamp_ms is not a finite number: 'soon'",
    ),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_table_is_refused_by_name_and_leaves_no_output(fault, tmp_path, cli):
    good, bad = write_tracks(tmp_path / "a.csv"), write_tracks(tmp_path / "b.csv")
    damage, cause = BROKEN[fault]
    bad.write_bytes(damage(bad.read_bytes()))
    message = cli.refuses("convert", good, bad, "--out", tmp_path / "out")
    assert f"error: {bad}: " in message
    assert cause in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.parquet", b"PAR1 and no more", "not a Parquet file"),
        ("a.osm", b"<osm><node", "cut off"),
        ("a.osm", b"<html/>", "not a Lanelet2 map"),
        ("a.osm", b'<!DOCTYPE osm [<!ENTITY a "b">]><osm>&a;</osm>', "entities"),
        ("a.json", b'{"name": 1}', "not an Argoverse 2 map"),
        ("a.tar.xz", b"\xfd7zXZ\x00 and no more", "not a readable archive"),
        ("a.csv", None, "no such file"),
    ],
)
def test_other_bad_files_are_refused_by_name(name, content, cause, tmp_path, cli):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    message = cli.refuses("inspect", tmp_path / name)
    assert name in message
    assert cause in message


def test_an_archive_is_read_and_one_cut_between_members_is_refused(tmp_path, cli):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        archive.add(write_tracks(tmp_path / "a.csv"), "logs/a.csv")
        boundary = archive.offset
        archive.add(tmp_path / "a.csv", "logs/b.csv")
    (tmp_path / "whole.tar").write_bytes(data.getvalue())
    (tmp_path / "cut.tar").write_bytes(data.getvalue()[:boundary])
    assert cli("convert", "whole.tar", "--out", "out")["scenes"] == 2
    assert "cut.tar: not a readable archive, or cut off" in cli.refuses("convert", "cut.tar", "--out", "other")
