# Turns a SPLT experiment into behaviour cloning on the same backbone: `extends: [my_splt.yaml, method/sequence_policy]`.
model:
  _target_: foreroad.lightning_modules.SequencePolicyModule
  conditioned: false  # true makes it a Decision Transformer
