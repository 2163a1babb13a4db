"""Streams of training data."""

from .episodes import EpisodeDataModule
from .labelled import LabelledDataModule
from .replay import ReplayDataModule
from .scenes import SceneDataModule

__all__ = ["EpisodeDataModule", "LabelledDataModule", "ReplayDataModule", "SceneDataModule"]
