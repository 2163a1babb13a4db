# A Decision Transformer on the backbone of `splt`.
extends: splt_bc

model: {conditioned: true}
