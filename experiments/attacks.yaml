# Six of thirty homes attack the shared model of their PV. The same six are left out of the clean run's score.
#
#   fl-energy run experiments/attacks.yaml --data path/to/ausgrid --out runs/attacks
#   fl-energy report runs/attacks --table markdown --columns honest_nrmse
name: attacks
data: {target: pv_kwh, kind: pv, resample: 1h, stamps: end, start: 2011-07-01, end: 2013-01-01}
window: 6
models: {ffnn: {dense: [16]}}
federation: {rounds: 20}
faults: {attackers: 0.2}
methods:
  - ffnn:fedavg
  - ffnn:krum
  - ffnn:multi-krum
  - ffnn:trimmed-mean
  - {method: "ffnn:fedavg", label: bounded, federation: {norm_bound: median}}
seeds: [0, 1, 2]
grid:
  faults.attack: [null, sign-flip, scale, readings, backdoor]
