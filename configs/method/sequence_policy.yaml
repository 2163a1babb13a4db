# Turns a SPLT experiment into behaviour cloning on the same backbone: `extends: [my_splt.yaml, method/sequence_policy]`.
model:
  _target_: foreroad.lightning_modules.SequencePolicyModule
  conditioned: false  # true makes it a Decision Transformer

data: {batch_size: 64, windows_per_episode: 1}

sizes:
  smoke:
    data: {batch_size: 8}
  paper:
    data: {batch_size: 256}
