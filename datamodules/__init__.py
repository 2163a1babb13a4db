"""Streams of training data."""

from .labelled import LabelledDataModule
from .scenes import SceneDataModule

__all__ = ["LabelledDataModule", "SceneDataModule"]
