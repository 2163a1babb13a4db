"""Applies CriticSMC to the paper's toy world.

`policy.py` has the prior, SMC's model, the critic's features and the agent. `moves.py` moves the particles,
`collect.py` collects experience, and `plots.py` draws the particles.
"""
