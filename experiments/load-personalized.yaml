# Personal load forecasts, and noise on each upload, after a master's thesis at Taiyuan University of Science and
# Technology. Data: hue (Makonin, 2019).
#
#   fl-energy run experiments/load-personalized.yaml --data path/to/hue
#
# The study's settings take weeks on two cores. For minutes, add:
#
#   --set model=ffnn --set 'training={}' --set 'federation={rounds: 10}'
#
# The number in a label is the epsilon of one upload, as in the study. The report also gives the total.
name: load-personalized

data: {target: energy_kWh, kind: load, timezone: America/Vancouver, start: 2015-08-21, end: 2018-01-29}
cleaning: {fill: neighbour-mean, max_gap: 1, cap_sd: 2, score_capped: true}
features: {covariates: [], calendar: [hour, weekday], level: false}
split: {train: 0.6, validation: 0.2}
window: 24

models:
  lstm: {units: [128, 256], dense: [32], output: linear}
training: {optimizer: sgd, learning_rate: 0.0001, rate_decay: 1, batch_size: 128}
federation: {rounds: 500, local_epochs: 5, fraction: 0.3}

methods:
  - lstm:local
  - lstm:ditto
  - {method: lstm:ditto, label: laplace 2, privacy: {mode: client-laplace, round_epsilon: 2}}
  - {method: lstm:ditto, label: laplace 4, privacy: {mode: client-laplace, round_epsilon: 4}}
  - {method: lstm:ditto, label: laplace 6, privacy: {mode: client-laplace, round_epsilon: 6}}
  - {method: lstm:ditto, label: laplace 8, privacy: {mode: client-laplace, round_epsilon: 8}}
  - {method: lstm:ditto, label: laplace 10, privacy: {mode: client-laplace, round_epsilon: 10}}
  - {method: lstm:ditto, label: gan 2, privacy: {mode: gan, round_epsilon: 2}}
  - {method: lstm:ditto, label: gan 4, privacy: {mode: gan, round_epsilon: 4}}
  - {method: lstm:ditto, label: gan 6, privacy: {mode: gan, round_epsilon: 6}}
  - {method: lstm:ditto, label: gan 8, privacy: {mode: gan, round_epsilon: 8}}
  - {method: lstm:ditto, label: gan 10, privacy: {mode: gan, round_epsilon: 10}}
  - {method: lstm:ditto, label: gan-published 2, privacy: {mode: gan-published, round_epsilon: 2}}
  - {method: lstm:ditto, label: gan-published 4, privacy: {mode: gan-published, round_epsilon: 4}}
  - {method: lstm:ditto, label: gan-published 6, privacy: {mode: gan-published, round_epsilon: 6}}
  - {method: lstm:ditto, label: gan-published 8, privacy: {mode: gan-published, round_epsilon: 8}}
  - {method: lstm:ditto, label: gan-published 10, privacy: {mode: gan-published, round_epsilon: 10}}
