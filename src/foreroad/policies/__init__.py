"""Drivers: rule-based, or a network, a planner and a controller joined."""
