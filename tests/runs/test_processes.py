"""The real command, in processes of its own."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from foreroad.runs.folder import RunFolder
from tests.builders import same_weights

pytestmark = pytest.mark.slow
FOREROAD = Path(sys.executable).with_name("foreroad")
# torch's rendezvous listens on every interface, so ranks meet in a network namespace that has only loopback.
RAISE_LOOPBACK = (
    "import fcntl, os, socket, struct, sys; "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 1)); os.execv(sys.argv[1], sys.argv[1:])"
)
ISOLATED = ["unshare", "--map-root-user", "--net", sys.executable, "-c", RAISE_LOOPBACK]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_the_whole_process_group_saves_and_exits_with_its_number(runs, quick, number):
    folder = RunFolder(runs / "run")
    endless = [
        "data.workers=1",
        "trainer.max_steps=100000",
        "trainer.val_check_interval=100000",
        "checkpoint.every_n_steps=100000",
    ]
    with subprocess.Popen(
        [FOREROAD, "train", "forecaster", *quick, *endless, "--out", folder.path],
        start_new_session=True,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        while not folder.metrics.exists():
            assert run.poll() is None
            time.sleep(0.1)
        os.killpg(run.pid, number)
        _, messages = run.communicate(timeout=60)
    assert (run.returncode, folder.read()["status"], folder.last.exists()) == (128 + number, "interrupted", True)
    assert "Traceback" not in messages


def test_two_ranks_share_one_run_and_resume_exactly(runs, quick):
    if subprocess.run([*ISOLATED, sys.executable, "-c", ""], check=False, capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    keys = [
        *quick[:-1],
        "trainer.devices=2",
        "trainer.accelerator=cpu",
        "model.optimizer.decay_steps=20",
        "callbacks.closed_loop.episodes=3",
    ]
    for words in (
        ["train", "forecaster", *keys, "--out", runs / "whole"],
        ["train", "forecaster", *keys, "trainer.max_steps=7", "--out", runs / "broken"],
        ["resume", runs / "broken", "trainer.max_steps=20"],
    ):
        subprocess.run(
            [*ISOLATED, FOREROAD, *words], check=True, timeout=300, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
        )
    assert same_weights(RunFolder(runs / "whole").last, RunFolder(runs / "broken").last)
    assert (
        sum("closed_loop/" in key and key.count("/") == 2 for key in RunFolder(runs / "whole").logged()[-1]["metrics"])
        == 3
    )
