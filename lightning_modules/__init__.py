"""One LightningModule for each method."""

from foreroad.runs.method import Method

from .forecaster import ForecasterModule

__all__ = ["ForecasterModule", "Method"]
