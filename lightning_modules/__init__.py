"""One LightningModule for each method."""

from foreroad.runs.method import Method

from .forecaster import ForecasterModule
from .holos import HolosModule
from .mb2po import FineTuning, Mb2poModule, Mb2poNetworks
from .sequence_policy import SequencePolicyModule
from .splt import SpltModule

__all__ = [
    "FineTuning",
    "ForecasterModule",
    "HolosModule",
    "Mb2poModule",
    "Mb2poNetworks",
    "Method",
    "SequencePolicyModule",
    "SpltModule",
]
