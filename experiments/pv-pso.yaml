# Gradient descent against particle swarms for a PV array, one hour ahead, after Gkika (NTUA, 2024).
# Stand-in data: pv-serf (NREL).
#
#   fl-energy run experiments/pv-pso.yaml --data path/to/pv-serf --weather path/to/pv-serf/weather/serf_east_psm3_data.csv
#
# The study splits 70/30. A third of its 30% validates here, so that nothing is chosen on the test period.
name: pv-pso

data:
  target: ac_power
  kind: pv

cleaning:
  fill: forward

split:
  train: 0.7

features:
  covariates: [ghi, temp_air]
  calendar: []
  level: false

window: 56
horizon: 4

models:
  ffnn: {dense: [6], activation: relu, lags: 1, output: sigmoid}
  narx: {dense: [18], activation: relu, lags: 56, output: sigmoid}
  lstm: {units: [15], dense: [], lags: 40, output: linear}

training:
  # One search on all training windows, from positions spread widely.
  pso: {sample: null, spread: 1.0, velocity_limit: 0.5, inertia_max: 0.9, inertia_min: 0.4}

methods:
  - ffnn:local
  - narx:local
  - lstm:local
  - method: ffnn:local
    label: ffnn-pso
    training: {optimizer: pso, epochs: 1, pso: {particles: 120, iterations: 100, c1: 2.0, c2: 2.0}}
  - method: narx:local
    label: narx-pso
    models: {narx: {lags: 5}}
    training: {optimizer: pso, epochs: 1, pso: {particles: 30, iterations: 30}}
