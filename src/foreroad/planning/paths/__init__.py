"""Near-optimal paths as Monte Carlo samples, and the goals behind them (Kondic thesis, chapters 3 and 4)."""
