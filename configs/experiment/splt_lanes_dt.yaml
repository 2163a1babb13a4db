# A Decision Transformer on the backbone of `splt_lanes`.
extends: splt_lanes_bc

model: {conditioned: true}
