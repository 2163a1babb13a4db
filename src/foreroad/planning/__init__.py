"""Planners over callables."""
