"""Streams of training data."""

from .scenes import SceneDataModule

__all__ = ["SceneDataModule"]
