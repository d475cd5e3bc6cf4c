# Gradient descent against particle swarms for a wind turbine, one hour ahead, after Gkika (NTUA, 2024).
# Stand-in data: wind-kelmarsh (Plumley, 2022).
#
#   fl-energy run experiments/wind-pso.yaml --data path/to/wind-kelmarsh
#
# The study splits 70/30. A third of its 30% validates here, so that nothing is chosen on the test period.
name: wind-pso

data:
  target: power
  kind: wind

cleaning:
  fill: forward

split:
  train: 0.7

features:
  covariates: [wind speed, wind direction]
  calendar: []
  level: false

window: 15
horizon: 6

models:
  ffnn: {dense: [16], activation: relu, lags: 1, output: sigmoid}
  narx: {dense: [13], activation: tanh, lags: 6, output: sigmoid}
  lstm: {units: [19], dense: [], lags: 15, output: linear}

training:
  # One search on all training windows, from positions spread widely.
  pso: {sample: null, spread: 1.0, velocity_limit: 0.5, inertia_max: 0.9, inertia_min: 0.1, c1: 0.5, c2: 0.5}

methods:
  - ffnn:local
  - narx:local
  - lstm:local
  - method: ffnn:local
    label: ffnn-pso
    training: {optimizer: pso, epochs: 1, pso: {particles: 40, iterations: 100}}
  - method: narx:local
    label: narx-pso
    models: {narx: {lags: 10}}
    training: {optimizer: pso, epochs: 1, pso: {particles: 30, iterations: 30, c1: 1.5, c2: 1.5, inertia_min: 0.4}}
