"""The highway benchmark of targeted and free-flow scenarios, and trajectories along a lane."""
