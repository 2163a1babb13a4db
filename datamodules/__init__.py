"""Streams of training data."""

from .episodes import EpisodeDataModule
from .experience import ExperienceDataModule
from .labelled import LabelledDataModule
from .replay import ReplayDataModule
from .scenes import SceneDataModule

__all__ = ["EpisodeDataModule", "ExperienceDataModule", "LabelledDataModule", "ReplayDataModule", "SceneDataModule"]
