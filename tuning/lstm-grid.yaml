# The grid of a master's thesis at Taiyuan University of Science and Technology, for household load: 1 to 4 layers,
# 16 to 256 units, three activations. Data: hue (Makonin, 2019).
#
#   fl-energy tune tuning/lstm-grid.yaml --data path/to/hue
#
# The full grid takes weeks on two cores. For a first look: --trials 6 --set experiment.federation.rounds=10
# The activation is that of the dense head: the LSTM layers keep their own.
experiment:
  data: {target: energy_kWh, kind: load, timezone: America/Vancouver, start: 2015-08-21, end: 2018-01-29}
  cleaning: {fill: neighbour-mean, max_gap: 1, cap_sd: 2, score_capped: true}
  split: {train: 0.6, validation: 0.2}
  window: 24
  methods: [lstm:fedavg]
  models:
    lstm: {units: [128, 256], dense: [32], output: linear}
  training: {optimizer: sgd, learning_rate: 0.0001, rate_decay: 1, batch_size: 128}
  federation: {rounds: 500, local_epochs: 5, fraction: 0.3}

space:
  models.lstm.units: [
    [16], [32], [64], [128], [256],
    [16, 16], [32, 32], [64, 64], [128, 128], [128, 256], [256, 256],
    [16, 16, 16], [32, 32, 32], [64, 64, 64], [128, 128, 128], [256, 256, 256],
    [16, 16, 16, 16], [32, 32, 32, 32], [64, 64, 64, 64], [128, 128, 128, 128], [256, 256, 256, 256],
  ]
  models.lstm.activation: [relu, tanh, sigmoid]

searcher: grid
