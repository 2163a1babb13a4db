# Behaviour cloning on the backbone of `splt`.
extends: [splt, method/sequence_policy]

model: {planner: {context: 5}}
