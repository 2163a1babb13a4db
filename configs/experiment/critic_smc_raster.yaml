# `critic_smc_driving` with a critic that sees the last two bird's-eye rasters, as in the paper.
extends: critic_smc_driving

model: {critic: {sees: raster}}
