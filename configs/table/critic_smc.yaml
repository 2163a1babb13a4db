# The paper's section 4.1 and table 3, in our toy worlds. In a row's name, NxK is particles times putative actions.
seed: 0
eval_seed: 0

evaluate: {episodes: 500}

train:
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  critic: {experiment: critic_smc_pursuit}
  gates: {experiment: critic_smc_gates}

rows:
  critic_smc: {subject: critic, set: {policy: critic_smc}}
  critic_control: {subject: critic, set: {policy: critic_control}}
  value_smc: {subject: critic, set: {policy: value_smc}}
  rejection: {subject: critic, set: {policy: rejection}}
  prior: {subject: critic, set: {policy: prior}}
  smc/1x1024: {subject: critic, set: {policy: smc, planner: {particles: 1, actions: 1024}}}
  smc/5x1024: {subject: critic, set: {policy: smc, planner: {particles: 5, actions: 1024}}}
  smc/10x1024: {subject: critic, set: {policy: smc, planner: {particles: 10, actions: 1024}}}
  smc/20x1024: {subject: critic, set: {policy: smc, planner: {particles: 20, actions: 1024}}}
  smc/50x1024: {subject: critic, set: {policy: smc, planner: {particles: 50, actions: 1024}}}
  critic_smc/1x1024: {subject: critic, set: {policy: critic_smc, planner: {particles: 1, actions: 1024}}}
  critic_smc/5x1024: {subject: critic, set: {policy: critic_smc, planner: {particles: 5, actions: 1024}}}
  critic_smc/10x1024: {subject: critic, set: {policy: critic_smc, planner: {particles: 10, actions: 1024}}}
  critic_smc/20x1024: {subject: critic, set: {policy: critic_smc, planner: {particles: 20, actions: 1024}}}
  smc/1x1: {subject: critic, set: {policy: smc, planner: {particles: 1, actions: 1}}}
  smc/5x1: {subject: critic, set: {policy: smc, planner: {particles: 5, actions: 1}}}
  smc/10x1: {subject: critic, set: {policy: smc, planner: {particles: 10, actions: 1}}}
  smc/20x1: {subject: critic, set: {policy: smc, planner: {particles: 20, actions: 1}}}
  smc/50x1: {subject: critic, set: {policy: smc, planner: {particles: 50, actions: 1}}}
  critic_smc/1x1: {subject: critic, set: {policy: critic_smc, planner: {particles: 1, actions: 1}}}
  critic_smc/5x1: {subject: critic, set: {policy: critic_smc, planner: {particles: 5, actions: 1}}}
  critic_smc/10x1: {subject: critic, set: {policy: critic_smc, planner: {particles: 10, actions: 1}}}
  critic_smc/20x1: {subject: critic, set: {policy: critic_smc, planner: {particles: 20, actions: 1}}}
  critic_smc/50x1: {subject: critic, set: {policy: critic_smc, planner: {particles: 50, actions: 1}}}
  gates/critic_smc: {subject: gates, set: {policy: critic_smc}}
  gates/critic_control: {subject: gates, set: {policy: critic_control}}
  gates/value_smc: {subject: gates, set: {policy: value_smc}}
  gates/rejection: {subject: gates, set: {policy: rejection}}
  gates/prior: {subject: gates, set: {policy: prior}}

sizes:
  smoke:
    evaluate: {episodes: 2}
