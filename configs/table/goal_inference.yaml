# The Kondic thesis's table 4.1. With 'evaluate.logs=[DIR, ...]' it scores the exits of recorded vehicles instead.
eval_seed: 0

scores: goals

rows:
  greedy: {subject: greedy}
  laplace: {subject: laplace}
  smc_imp: {subject: smc_imp}

sizes:
  smoke:
    evaluate: {scenes: [pillars], paths: 1, filter: {particles: 60, annealing: {chains: 2, stages: 5}}}
