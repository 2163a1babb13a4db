# MB2PO on the replay of a partly trained SAC in Hopper. Needs the extra `mujoco`, except at size=smoke.
extends: method/episodes

generate: {suite: Hopper-v5, policy: quick_sac, train_episodes: 2000, until_return: 1500.0, val_episodes: 5}

model:
  _target_: foreroad.lightning_modules.Mb2poModule
  view: {steps: 1, discount: 0.998}  # at 0.99, a lunge and a fall are worth as much as hopping on
  network: {hidden: [128, 128], components: 5, members: 5, model_hidden: [128, 128, 128]}
  temperature: 3.0
  target_rate: 0.03
  fine_tuning:
    awac_steps: 8000
    model_steps: 12000
    model_rate: 5.0e-3
    model_beta: 0.5
    iteration_steps: 250
    rollouts: 500
    horizon: 20
    iterates: 20
    penalty: 1.0
    real_share: 0.1
  optimizer: {learning_rate: 1.0e-3, weight_decay: 0.0, warmup_steps: 0}

callbacks: {closed_loop: {episodes: 10}}

checkpoint: {monitor: null, every_n_steps: 5000}  # choosing by returns would not be offline

trainer: {max_steps: 56000, val_check_interval: 8000, log_every_n_steps: 500, gradient_clip_val: null}

sizes:
  smoke:
    generate: {suite: braking, policy: data_policy, train_episodes: 10, val_episodes: 3}
    model:
      network: {hidden: [16], model_hidden: [16]}
      fine_tuning: {awac_steps: 2, model_steps: 2, iteration_steps: 2, rollouts: 8, horizon: 2, iterates: 3}
    callbacks: {closed_loop: {episodes: 2}}
    checkpoint: {monitor: closed_loop/return, every_n_steps: 10}
    trainer: {max_steps: 20, val_check_interval: 10, log_every_n_steps: 5}
  paper:
    generate: {policy: sac, train_episodes: 4000}
    model:
      network: {hidden: [256, 256], model_hidden: [200, 200, 200, 200]}
      view: {discount: 0.99}
      temperature: 1.0
      target_rate: 0.005
      fine_tuning:
        awac_steps: 500000
        model_steps: 100000
        model_rate: 1.0e-3
        model_beta: 0.0
        iteration_steps: 1000
        rollouts: 200000
        horizon: 5
        iterates: 100
      optimizer: {learning_rate: 3.0e-4, decay_steps: 1000000000, second_beta: 0.999}
    trainer: {max_steps: 1100000, val_check_interval: 50000}
