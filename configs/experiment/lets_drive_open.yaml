# LeTS-Drive's open-loop supervised learner, from shards of the unguided search's experience.
extends: lets_drive

generate: {suite: "${model.suite}", policy: pomdp, train_episodes: 332, val_episodes: 4}

data: {_target_: foreroad.datamodules.ExperienceDataModule, train: null, val: null, workers: 0}

sizes:
  smoke:
    generate: {train_episodes: 2, val_episodes: 1}
  paper:
    generate: {train_episodes: 3600, val_episodes: 20}
