# SCAFFOLD as a plug-in, beside FedAvg and the built-in algorithms, on thirty homes' load.
#
#   fl-energy run experiments/scaffold.yaml --plugin experiments/plugins/my_scaffold.py --data path/to/ausgrid
name: scaffold
data: {target: load_kwh, kind: load, resample: 1h, stamps: end, start: 2011-07-01, end: 2013-01-01}
window: 6
models: {ffnn: {dense: [32, 16]}}
training: {optimizer: sgd, learning_rate: 0.1, schedule: constant}
federation: {rounds: 15}
methods: [ffnn:fedavg, ffnn:my-scaffold, ffnn:fedper]
seeds: [0, 1, 2]
