"""What `foreroad train` costs beside a bare torch loop, and how it scales. Linux only. Ends with one JSON line.

All cases train `forecaster` at size=cpu with one thread a process, in alternating rounds; each ratio is the median of
its rounds. Rates include logging and checkpoints, and leave out the start. Ranks load their own batches, as two cores
have no room for workers beside them; so does the one rank that they are compared with. `two_separate_runs` is what the
machine gives two runs that never wait for each other.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from pathlib import Path

import torch
from process_tree import peak_memory

from foreroad.console import say
from foreroad.evaluation.episodes import generate
from foreroad.runs.config import compose, resolve
from foreroad.runs.folder import RunFolder
from foreroad.runs.schema import instantiate
from foreroad.runs.store import open_store
from foreroad.scripts.main import keep_freed_memory

ROUNDS, WARM_UP, STEPS, EPISODES = 3, 50, 150, 200


def command(logs: Path, val: Path, *keys: str, watch_memory: bool = False) -> float:
    """Samples per second, or the peak memory."""
    with tempfile.TemporaryDirectory(dir=logs.parent) as out:
        words = ["train", "forecaster", f"data.train={logs}", f"data.val={val}", "callbacks.closed_loop=null", *keys]
        words += ["trainer.accelerator=cpu", "checkpoint.every_n_steps=200", "--out", out]
        if not watch_memory:
            words.append(f"trainer.max_steps={WARM_UP + STEPS}")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([sys.executable, "-m", "foreroad", *words], **quiet)
        peak = peak_memory(process) if watch_memory else 0
        assert process.wait() == 0, words
        rates = [row["metrics"].get("train/samples_per_second") for row in RunFolder(Path(out)).logged()]
        return peak or statistics.harmonic_mean(list(filter(None, rates))[1:])


def bare_loop(logs: Path) -> tuple[float, float]:
    """Samples per second of a loop on ready batches, and of one loader."""
    config = resolve(compose("forecaster", [f"data.train={logs}", f"data.val={logs}", "data.workers=0"]))
    module, data = instantiate(config["model"], "model"), instantiate(config["data"], "data")
    data.setup("fit")
    began = time.perf_counter()
    batches = [data.on_before_batch_transfer(batch, 0) for batch in islice(data.train_dataloader(), 100)]
    loading = len(batches) * data.batch_size / (time.perf_counter() - began)
    optimizer = torch.optim.AdamW(module.parameters(), fused=True)
    for step, batch in enumerate(islice(cycle(batches), WARM_UP + STEPS)):
        if step == WARM_UP:
            began = time.perf_counter()
        optimizer.zero_grad()
        module.losses(batch)["loss"].backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()
    return STEPS * data.batch_size / (time.perf_counter() - began), loading


def measure(home: Path) -> dict[str, float]:
    val, small, large = (generate("merge", count, home / str(count)).folder for count in (3, EPISODES, 10 * EPISODES))
    open_store(home)
    rounds = []
    for _ in range(ROUNDS):
        (bare, loading), ours = bare_loop(small), command(small, val, "data.workers=1")
        one, two = (command(small, val, "data.workers=0", f"trainer.devices={ranks}") for ranks in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            apart = sum(pool.map(lambda _: command(small, val, "data.workers=0"), range(2)))
        rounds.append(
            {
                "vs_bare_loop": ours / bare,
                "two_ranks": two / one,
                "two_separate_runs": apart / one,
                "samples_per_second": ours,
            }
            | {"loader_samples_per_second_per_worker": loading}
        )
        say(str(rounds[-1]))
    whole_pass = f"trainer.max_steps={10 * EPISODES // 8}"  # of the larger set, at 8 scenes a batch
    less, more = (command(logs, val, whole_pass, watch_memory=True) for logs in (small, large))
    medians = {key: round(statistics.median(one[key] for one in rounds), 2) for key in rounds[0]}
    return medians | {"peak_gb": round(more / 1e9, 2), "memory_growth": round(more / less, 2)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    keep_freed_memory()  # as the command does
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as name:
        print(json.dumps(measure(Path(name))))
