# The Optuna search of Sarantinopoulos (NTUA, 2024), for PV prosumers that each train alone. Stand-in data: ausgrid.
#
#   fl-energy tune tuning/lstm-optuna.yaml --data path/to/ausgrid
#
# With all 30 customers a trial takes hours on a core. Give one customer's file as --data to tune for that site.
experiment:
  data: {target: pv_kwh, kind: pv}
  cleaning: {fill: neighbour-mean, max_gap: 1}
  window: 48
  methods: [lstm:local]
  models:
    lstm: {units: [64], dropout: 0.1, dense: [32, 32], output: linear}
  training: {loss: mae, learning_rate: 0.001, rate_decay: 1, batch_size: 32, epochs: 50, patience: 10}

space:
  window: {low: 12, high: 48}
  models.lstm.units.0: {low: 32, high: 128}
  models.lstm.dropout: {low: 0.1, high: 0.5}
  models.lstm.dense.0: {low: 32, high: 64}
  models.lstm.dense.1: {low: 32, high: 64}
  training.learning_rate: {low: 0.00001, high: 0.1, log: true}
  training.batch_size: {low: 16, high: 128}
  training.epochs: {low: 20, high: 60}

searcher: tpe
objective: nmae
trials: 30
