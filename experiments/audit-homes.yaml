# What each kind of protection costs in accuracy, and what attacks still get, on the load of ten homes.
#
#   fl-energy run experiments/audit-homes.yaml --data HOMES --out runs/homes
#   fl-energy audit runs/homes --data HOMES
#
# HOMES is a folder with the first ten files of `ausgrid`.
name: audit-homes
data:
  target: load_kwh
  kind: load
window: 48
# Exact scores, to compare the methods by.
discreet: false
methods:
  - ffnn:local
  - {method: "ffnn:fedavg", label: plain}
  - {method: "ffnn:fedavg", label: secure, federation: {secure: true}}
  - {method: "ffnn:fedavg", label: epsilon-8, privacy: {mode: client-gaussian, epsilon: 8}}
  - {method: "ffnn:fedavg", label: epsilon-1, privacy: {mode: client-gaussian, epsilon: 1}}
  - {method: "ffnn:fedavg", label: secure-epsilon-8, federation: {secure: true}, privacy: {epsilon: 8}}
  - {method: "lightgbm:boosting", label: shared-trees, federation: {local_finish: false}}
  - {method: "ffnn:one-shot", label: one-shot}
