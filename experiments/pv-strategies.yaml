# Six aggregation strategies for PV, after Spyropoulos (NTUA, 2024): seven Portuguese plants, one client each.
# Data: Sarmas, Matias, Pereira and Antunes (2025), laid out as in docs/results.md.
#
#   fl-energy run experiments/pv-strategies.yaml --data path/to/pv-portugal
#
# Inputs, window, batch, rounds and the bidirectional LSTM are the study's. Layer sizes and rates are the defaults.
name: pv-strategies

data:
  target: Produced Energy
  kind: pv
  timezone: Europe/Lisbon
  weather_timezone: UTC
  stamps: end

split:
  train: 365d

features:
  covariates: [shortwave_radiation, temperature_2m, relative_humidity_2m]
  calendar: [hour, month]
  solar: false
  level: false

window: 5
horizon: 1

models:
  lstm:
    output: linear
    bidirectional: true

training:
  batch_size: 32

federation:
  rounds: 20

methods:
  - lstm:local
  - lstm:fedavg
  - lstm:fault-tolerant
  - lstm:fedprox
  - lstm:fedmedian
  - lstm:fedadam
  - lstm:fedyogi
