"""Callbacks that any method can use."""

from .closed_loop import ClosedLoop
from .guards import FiniteLoss, Preemption
from .progress import Report

__all__ = ["ClosedLoop", "FiniteLoss", "Preemption", "Report"]
