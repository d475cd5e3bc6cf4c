# The grid of Gkika (NTUA, 2024) over the swarm that trains a network's weights, for wind. Stand-in data: wind-kelmarsh.
#
#   fl-energy tune tuning/pso-settings.yaml --data path/to/wind-kelmarsh --trials 40
#
# Without --trials it runs all 2,688 points.
experiment: ../experiments/wind-pso.yaml
set:
  methods: ffnn:local
  training.optimizer: pso
  training.epochs: 1

space:
  training.pso.c1: {low: 0.5, high: 2, step: 0.5}
  training.pso.c2: {low: 0.5, high: 2, step: 0.5}
  training.pso.inertia_max: [0.5, 0.7, 0.9, 1]
  training.pso.inertia_min: [0.1, 0.25, 0.4]
  training.pso.particles: {low: 10, high: 140, step: 10}

searcher: grid
