# Behaviour cloning on the backbone of `splt`.
extends: [splt, method/sequence_policy]

model: {network: {embedding_norm: false}, planner: {context: 5}}
