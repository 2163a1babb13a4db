"""Tables whose rows drive in several sites."""

import json
from pathlib import Path

import pandas as pd
import pytest

import foreroad
from foreroad.commands import reproduce as reproducing
from foreroad.evaluation.pooling import paired_differences, pool
from foreroad.scripts import reproduce


def episode(seed, score, outcome="success"):
    measures = {"score": score, "at_fault_collision_rate": float(outcome == "collision")}
    return {"seed": seed, "scenario": "s", "outcome": outcome} | measures


def site(decision_ms, *episodes):
    return {"policy": "p", "decision_ms": decision_ms, "each": list(episodes)}


def test_pooling_counts_each_episode_once_and_leaves_out_bad_starts():
    busy = site(2.0, *(episode(seed, 1.0) for seed in range(9)), episode(9, 0.0, "bad_start"))
    pooled = pool({"busy": busy, "quiet": site(12.0, episode(0, 0.0, "collision"))})
    assert [pooled[key] for key in ("episodes", "bad_starts", "score", "decision_ms")] == [10, 1, 0.9, 3.0]
    assert pooled["at_fault_collision_interval"] == pytest.approx([0.0179, 0.4042], abs=1e-4)  # Wilson's for 1 in 10
    assert pooled["worst"] == [{"site": "quiet", "seed": 0, "scenario": "s", "outcome": "collision"}]


def test_episodes_of_one_number_are_paired_within_their_site():
    ours = pool({"a": site(1, episode(0, 0.9)), "b": site(1, episode(0, 0.5))})["each"]
    theirs = pool({"b": site(1, episode(0, 0.2)), "a": site(1, episode(0, 0.8)), "c": site(1, episode(0, 0))})["each"]
    found = paired_differences(ours, theirs, ["score"])["score"]  # of 0.1 and 0.3, whose standard error is 0.1
    assert [found["difference"], *found["interval"]] == pytest.approx([0.2, 0.004, 0.396], abs=1e-4)


@pytest.fixture
def table(merge_logs, monkeypatch):
    monkeypatch.setattr(reproducing, "log_result", lambda *_: None)  # a new MLflow store takes seconds
    for number, name in enumerate(f"{site}/{part}" for site in "ab" for part in ("train", "val", "test")):
        foreroad.write_shards([merge_logs[number]], f"sites/{name}")
    rows = {
        "recorded": {"subject": "recorded"},
        "autopilot": {"subject": "autopilot"},
        "idm": {
            "subject": "autopilot",
            "set": {"traffic": "idm"},
            "sites": ["b"],
            "baseline": ["autopilot", "recorded"],
        },
    }
    keys = {"root": "sites", "logs": {"a": {}, "b": {}}, "sites": ["a", "b"], "evaluate": {"episodes": 2}, "rows": rows}
    Path("t.yaml").write_text(json.dumps(keys | {"paired": {"baseline": "recorded", "metrics": ["score"]}}))
    return ["reproduce", "t.yaml", "--out", "out", "workers=1"]


def test_rows_are_reported_by_site_and_pooled_and_only_a_missing_site_is_driven_again(cli, table):
    result = cli(*table)
    rows, alone = result["rows"], cli("evaluate", "autopilot", "suite=sites/b/test", "episodes=2", "workers=1")
    assert rows["autopilot"]["sites"]["b"]["score"] == alone["score"]
    scores = pd.read_csv("out/episodes.csv").query("outcome != 'bad_start'").set_index(["row", "site", "seed"]).score
    assert rows["autopilot"]["score"] == pytest.approx(scores["autopilot"].mean())
    assert rows["autopilot"]["score_difference"] == pytest.approx((scores["autopilot"] - scores["recorded"]).mean())
    assert (list(rows["idm"]["sites"]), list(rows["idm"]["differences"])) == (["b"], ["autopilot", "recorded"])
    assert rows["idm"]["sites"]["b"]["score_difference"] == pytest.approx(scores["idm"].mean() - alone["score"])
    assert "pooled" in reproduce.show(result)

    next(Path("out/rows").glob("autopilot_a-*")).unlink()
    cli(*table)
    assert "row autopilot in a" in cli.messages
    assert " in b" not in cli.messages
    assert cli(*table, "part=val", "logs.b=null")["rows"]["recorded"]["sites"]["a"]["suite"].endswith("a/val")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("rows.autopilot.sites=[a]", "rows.idm: shares no site with its baseline autopilot"),
        ("rows.idm.baseline=autopliot", "did you mean 'autopilot'?"),
        ("evaluate.suite=merge", "takes no suite"),
        ("sites=[a,a]", "lists a twice"),
        ("runs.f={experiment: forecaster_logs, logs: {a: 1, b: 0}}", "runs.f: logs must name"),
    ],
)
def test_sites_and_baselines_that_do_not_fit_are_refused_before_any_work(cli, table, word, message):
    assert message in cli.refuses(*table, word)
    assert not Path("out").exists()
