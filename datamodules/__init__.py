"""Streams of training data."""

from .episodes import EpisodeDataModule
from .labelled import LabelledDataModule
from .scenes import SceneDataModule

__all__ = ["EpisodeDataModule", "LabelledDataModule", "SceneDataModule"]
