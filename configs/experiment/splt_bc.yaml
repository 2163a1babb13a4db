# Behaviour cloning on the backbone of `splt`.
extends: [splt, method/sequence_policy]

model: {network: {embedding_norm: false}, planner: {context: 5}}

trainer: {max_steps: 5000, val_check_interval: 5000}

sizes:
  smoke:
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model: {network: {embedding_norm: true}}
    trainer: {max_steps: 19500, val_check_interval: 2000}
