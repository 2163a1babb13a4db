from dataclasses import replace

import numpy as np
import pytest

from foreroad import InputError, View
from foreroad.features.augmentation import mirrored, nudge
from foreroad.features.windows import cut, scored_places
from foreroad.scene.geometry import rotate
from foreroad.scene.road_map import Light, StopLine
from tests.builders import highway, straight_scene, turned, window


def test_s3_the_ego_is_kept_when_it_is_the_last_of_twenty_tracks():
    seen = window(straight_scene(agents=20), View(agents=4), step=0, ego=19).seen
    np.testing.assert_allclose(seen.agents[0, :, -1, 0], [0, -2.1, -4.2, -6.3], atol=1e-5)


def test_history_and_future_are_in_the_egos_frame_and_absent_beyond_the_scene():
    batch = window(turned(straight_scene(agents=1, steps=21), 2.0), View(history=3, horizon=4), step=7)
    np.testing.assert_allclose(
        batch.seen.agents[0, 0], [[0, 0, 0, 0, 0], [-2.5, 0, 0, 5, 1], [0, 0, 0, 5, 1]], atol=1e-5
    )
    np.testing.assert_allclose(batch.future[0, 0, :, [0, 4]].T, [[2.5, 5, 0, 0], [1, 1, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(batch.velocity, [[5, 0]], atol=1e-5)


def test_lights_signs_and_limits_come_from_the_map():
    road = replace(highway(limit=12.0), lights=(StopLine(0, 30.0), StopLine(0, 500.0)), stop_signs=(StopLine(0, 40.0),))
    signals = np.full((2, 60), Light.GREEN)
    signals[0, 10:] = Light.RED
    seen = window(straight_scene(road=road, signals=signals), View(), step=10).seen
    np.testing.assert_allclose(seen.lights[0], [[25, 0, 0, 12, 3.5, 0, 0, 1, 1]], atol=1e-4)
    np.testing.assert_allclose(seen.stop_signs[0], [[35, 0, 0, 12, 3.5, 1]], atol=1e-4)
    assert seen.traits[0, :, 2].tolist() == [12, 12, 12]


def test_only_the_scenes_ego_is_told_the_route(merge_logs):
    scene = merge_logs[0]
    other = np.flatnonzero(scene.valid[:, 40])[1]
    seen = cut(scene, View(), np.array([40, 40]), np.array([0, other]))[0].seen
    assert seen.route[..., -1].sum(1).tolist() == [16, 0]


def test_mirroring_a_window_equals_mirroring_the_world(merge_logs):
    scene, flip = merge_logs[3], np.array([1, -1, 1, 1])
    lanes = tuple(
        replace(lane, line=lane.line * flip[:3], left=lane.right, right=lane.left) for lane in scene.road.lanes
    )
    image = replace(
        scene,
        position=scene.position * flip[:2],
        velocity=scene.velocity * flip[:2],
        heading=-scene.heading,
        route=scene.route * flip,
        road=replace(scene.road, lanes=lanes),
    )
    ours, theirs = (
        mirrored(cut(scene, View(), np.array([30]), np.array([0]))[0]),
        cut(image, View(), np.array([30]), np.array([0]))[0],
    )
    for got, want in zip(
        (*ours.seen, ours.future, ours.velocity), (*theirs.seen, theirs.future, theirs.velocity), strict=True
    ):
        np.testing.assert_allclose(got, want, atol=1e-4)


def test_a_nudged_ego_starts_beside_its_route_and_its_future_rejoins_it():
    route = np.column_stack([np.arange(80.0), np.zeros(80), np.full(80, 3.5), np.full(80, 5.0)])
    windows, _ = cut(straight_scene(ego=0, route=route), View(), np.zeros(50, int), np.zeros(50, int))
    nudge(windows, 1.0, np.random.default_rng(0))
    first = windows.seen.route[:, :1]

    def aside(points):
        return rotate(points[..., :2] - first[..., :2], -first[..., 2])[..., 1]

    assert 0.8 < np.abs(aside(windows.seen.agents[:, 0])).max() <= 1
    assert np.abs(aside(windows.seen.agents[:, 1])).max() < 1e-5
    assert np.abs(aside(windows.future[:, 0])[:, -1]).max() < 0.03
    assert not windows.future[:, 1:].any()


def test_a_benchmark_scene_is_scored_at_its_present_for_its_focal_agent_only():
    view = View(step=0.1, history=10, horizon=30)
    assert [one.tolist() for one in scored_places(straight_scene(focal=(2,), present=19), view)] == [[19], [2]]
    assert scored_places(straight_scene(agents=1), view)[0].tolist() == [9, 19, 29]


def test_a_model_step_that_the_log_cannot_give_is_refused():
    with pytest.raises(InputError, match=r"view\.step is 0\.25"):
        window(straight_scene(), View(step=0.25), 0)
