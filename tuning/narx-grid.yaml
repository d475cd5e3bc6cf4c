# The NARX grid of Gkika (NTUA, 2024), for wind. Stand-in data: wind-kelmarsh.
#
#   fl-energy tune tuning/narx-grid.yaml --data path/to/wind-kelmarsh --trials 40
#
# Without --trials it runs all 3,584 points.
experiment: ../experiments/wind-pso.yaml
set:
  methods: narx:local
  window: 56

space:
  models.narx.dense.0: {low: 5, high: 20}
  models.narx.activation: [tanh, sigmoid, relu, linear]
  models.narx.lags: {low: 1, high: 56}

searcher: grid
