"""One LightningModule for each method."""

from foreroad.runs.method import Method

from .forecaster import ForecasterModule
from .holos import HolosModule

__all__ = ["ForecasterModule", "HolosModule", "Method"]
