from pathlib import Path

import pytest
from PIL import Image

from foreroad.yaml_files import read_yaml

ROWS = "data_policy autopilot unimodal_imitation imitation open_loop open_loop_tuned p2dbm"
ROWS += " hybrid holos holos_replay holos_nonreactive"


@pytest.mark.slow
def test_the_merge_table_has_its_rows_and_skips_what_is_finished(cli, tmp_path):
    words = ["reproduce", "merge", "size=smoke", "workers=1", "--out", "table"]
    first = cli(*words)
    assert list(first["rows"]) == ROWS.split()
    assert first["rows"]["open_loop_tuned"]["tuned"]["planner.reward.collision"] in (2, 10)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.ckpt")}
    assert cli(*words) == first
    assert cli(*words, "eval_seed=1")["rows"]["p2dbm"]["seed"] == 1
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.ckpt")} == written
    assert "was made with seed=0, not 1" in cli.refuses(*words, "seed=1")


@pytest.mark.slow
@pytest.mark.parametrize("table", ["logs", "urban"])
def test_the_other_tables_run_in_parallel_processes(cli, table):
    rows = cli("reproduce", table, "size=smoke", "workers=2")["rows"]
    assert len(rows) >= 4
    assert all(0 <= row["score"] <= 1 for row in rows.values())


@pytest.mark.slow
def test_the_real_table_trains_on_a_mixture_of_generated_sites(cli):
    words = ["reproduce", "real", "size=smoke", "workers=2", "logs.ngsim=null", "--out", "table"]
    words += ["logs.k729=null", "logs.argoverse2=null"]
    rows = cli(*words)["rows"]
    assert list(rows["p2dbm"]["sites"]) == ["dlr_ut", "dlr_ht"]
    assert all(0 <= row["nuplan_score"] <= 1 for row in rows.values())
    data = read_yaml(Path("table/driver/config.yaml"))["data"]
    assert [Path(one["path"]).parent.name for one in data["train"]] == list(rows["p2dbm"]["sites"])
    assert data["val"].endswith("dlr_ut/val")
    assert "was made with runs.driver.of.logs=" in cli.refuses(*words[:4], *words[5:])


@pytest.mark.slow
def test_the_outside_table_trains_and_drives_in_both_simulators(cli):
    rows = cli("reproduce", "outside", "size=smoke", "workers=2")["rows"]
    names = ("data_policy", "p2dbm", "holos", "p2dbm_from_ours")
    assert {name: row["suite"] for name, row in rows.items()} == {
        f"{simulator}/{name}": f"{simulator}_merge" for simulator in ("sumo", "highway_env") for name in names
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("splt", "best_idm bc dt_max dt_expected splt_optimistic splt splt/decoder_value splt/state_value"),
        ("splt_lanes", "bc dt_max splt_optimistic splt splt/decoder_value data_policy autopilot"),
        ("mb2po", "data bc awac/first_stage awac mb2po"),
    ],
)
def test_the_tables_of_tasks_have_their_rows(cli, table, names):
    rows = cli("reproduce", table, "size=smoke", "workers=2")["rows"]
    assert list(rows) == names.split()
    assert all(-200 < row["return"] < 1000 for row in rows.values())


@pytest.mark.slow
def test_the_tables_of_critic_smc_have_their_rows(cli):
    names = {"prior", "rejection", "value_smc", "critic_smc", "critic_control"}
    toy = cli("reproduce", "critic_smc", "size=smoke", "workers=2", "--out", "toy")["rows"]
    assert cli("evaluate", "toy/critic", "episodes=1")["suite"] == "pursuit"
    assert (toy["prior"]["suite"], toy["gates/critic_smc"]["suite"]) == ("pursuit", "gates")
    assert names | {"smc/50x1024", "critic_smc/5x1"} < toy.keys()
    assert all(row["infraction_rate"] + row["arrival_rate"] <= 1 for row in toy.values())
    logs = cli("reproduce", "critic_smc_logs", "size=smoke", "workers=2")["rows"]
    assert names | {"hard/critic_control", "raster/critic_smc"} < logs.keys()
    assert all(row["ade"] > 0 for row in logs.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "names", "figure"),
    [
        (
            "lets_drive",
            "autopilot pomdp/slowed open_supervised closed_supervised closed_reinforced closed_supervised/network",
            "return_difference",
        ),
        ("travl", "autopilot imitation q_control q_trajectory travl travl_free_flow", "min_ttc"),
        ("goal_inference", "greedy laplace smc_imp", "brier_t5"),
    ],
)
def test_the_tables_of_the_later_methods_have_their_rows(cli, table, names, figure):
    rows = cli("reproduce", table, "size=smoke", "workers=2")["rows"]
    assert all(isinstance(rows[name][figure], float) for name in names.split())


def test_a_table_plots_one_measure_against_another(cli, tmp_path):
    rows = "{idm: {subject: best_idm, set: {planner: null}}, random: {subject: random, set: {planner: null}}}"
    keys = "evaluate: {episodes: 4, planner: {horizon: 2}}\nplot: {x: steps, y: return}"
    (tmp_path / "mine.yaml").write_text(f"workers: 1\n{keys}\nrows: {rows}")
    assert "unknown measure 'retrun'" in cli.refuses("reproduce", "mine.yaml", "plot.y=retrun", "--out", "table")
    assert (tmp_path / "table/results.json").exists()
    cli("reproduce", "mine.yaml", "--out", "table")
    colours = {colour[:3] for _, colour in Image.open(tmp_path / "table/plot.png").getcolors(1 << 16)}
    assert {(31, 119, 180), (255, 127, 14)} < colours  # matplotlib's first two


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["lets_drive", "plot.rows=[pomdb]"], "plot.rows: unknown row 'pomdb'"),
        (["merg"], "did you mean 'merge'?"),
        (["merge", "eval_sed=1"], "did you mean 'eval_seed'?"),
        (["merge", "train.trainer.max_step=1"], "runs.forecaster: unknown key 'trainer.max_step'"),
        (["merge", "runs.holos.set.model.temprature=1"], "did you mean 'model.temperature'?"),
        (["merge", "rows.p2dbm.subject=forcaster"], "rows.p2dbm: unknown subject"),
        (["merge", "evaluate.episode_count=3"], "did you mean 'episode"),
        (["merge", "rows.imitation.set.policy=imitaton"], "did you mean 'imitation'?"),
        (["merge", "rows.p2dbm.set.planner.sample=3"], "did you mean 'planner.samples'?"),
        (["logs"], "logs.recorded.train: is required"),
        (["real"], "or give root=DIR, which holds dlr_ut/train"),
        (["real", "root=nowhere"], "logs.dlr_ut.train: nowhere/dlr_ut/train"),
        (["real", "size=smoke", "rows.p2dbm.sites=[k792]"], "rows.p2dbm.sites: unknown logs 'k792'"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(cli, words, message, tmp_path):
    assert message in cli.refuses("reproduce", *words)
    assert not list(tmp_path.iterdir())
