"""Stopping a run while its last checkpoint is good."""

import signal
import threading
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from foreroad.console import say
from foreroad.runs.checkpoints import RunCheckpoints, can_save

SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class Preemption(Callback):
    """On SIGTERM, SIGUSR1 or Ctrl-C to any rank, saves at the next safe step and exits with 128 + the signal.

    Lightning's own handler exits with 0, and under DDP can deadlock by broadcasting from inside the handler.
    """

    def __init__(self) -> None:
        self._received = 0
        self._handlers: dict[signal.Signals, Any] = {}

    def _note(self, number: int, frame: object) -> None:
        if self._received == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._received = number

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in SIGNALS}

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if can_save(trainer):
            received = self._received
            if trainer.world_size > 1:
                received = int(
                    trainer.strategy.reduce(torch.tensor(received, device=pl_module.device), reduce_op="max")
                )
            if received:
                for callback in trainer.checkpoint_callbacks:
                    if isinstance(callback, RunCheckpoints):
                        callback.save_last(trainer)
                if trainer.is_global_zero:
                    say(
                        f"{signal.Signals(received).name}: saved step {trainer.global_step}; "
                        f"continue with `foreroad resume {trainer.default_root_dir}`"
                    )
                raise SystemExit(128 + received)

    def teardown(self, *_: Any, **__: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._handlers = {}

    on_exception = teardown


class FiniteLoss(Callback):
    """Stops before a loss that is not finite reaches the weights."""

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is {loss.item()} at step {trainer.global_step}; the last checkpoint is from before it"
            )
