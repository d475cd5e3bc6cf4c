# Local, pooled, federated and private forecasts for thirty PV prosumers, after Sarantinopoulos (NTUA, 2024).
# Stand-in data: ausgrid.
#
#   fl-energy run experiments/prosumer-privacy.yaml --data path/to/ausgrid
#
# The study's settings take days on two cores. For minutes, add:
#
#   --set model=ffnn --set 'training={}' --set 'federation={rounds: 30}' --set 'clustering={searches: 1}' --train 180d
name: prosumer-privacy

data: {target: pv_kwh, kind: pv}
cleaning: {fill: neighbour-mean, max_gap: 1}
# The study splits 80/20. An eighth of its 80% validates here.
split: {train: 0.7}
features: {level: false}
window: 48

models:
  lstm: {units: [64], dropout: 0.1, dense: [32, 32], output: linear}
training: {loss: mae, optimizer: adam, learning_rate: 0.001, rate_decay: 1, batch_size: 32, epochs: 50, patience: 10}
federation: {rounds: 50, server_rate: 0.99}

# The study's search on each client. It also searches the epochs, from 20 to 60; here the best of 40 counts.
clustering:
  searches: 1
  trials: 30
  best_trials: 1
  epochs: 40
  sample: null
  space:
    models.lstm.lags: [12, 48]
    models.lstm.units.0: [32, 128]
    models.lstm.dropout: [0.1, 0.5]
    models.lstm.dense.0: [32, 64]
    models.lstm.dense.1: [32, 64]
    training.learning_rate: [0.00001, 0.1]
    training.batch_size: [16, 128]

# The study's clients take plain SGD steps: add --set training.optimizer=sgd for that, which learns far more slowly.
methods:
  - lstm:local
  - lstm:pooled
  - {method: lstm:pooled, label: pooled by hyperparameters, clustering: {by: hyperparameters}}
  - lstm:fedavg
  - {method: lstm:fedavg, label: fedavg by hyperparameters, clustering: {by: hyperparameters}}
  - {method: lstm:fedavg, label: fedavg by updates, clustering: {by: updates}}
  - {method: lstm:fedavg, label: noise 0.2, privacy: {noise: 0.2, adaptive: true, neighbours: remove, local_steps: null}}
  - {method: lstm:fedavg, label: epsilon 2, privacy: {epsilon: 2}}
  - {method: lstm:fedavg, label: epsilon 8, privacy: {epsilon: 8}}
  - {method: lstm:finetune, label: epsilon 8 fine-tuned, privacy: {epsilon: 8}}
