# Error against the privacy budget, for three strategies and two lengths of local training, on thirty homes' PV.
#
#   fl-energy run experiments/privacy-grid.yaml --data path/to/ausgrid --out runs/grid
#   fl-energy report runs/grid --table latex --columns nrmse,epsilon,bytes --against ffnn:local --out table.tex
#   fl-energy report runs/grid --figure nrmse:privacy.epsilon --out error.pdf
name: privacy-grid
data: {target: pv_kwh, kind: pv, resample: 1h, stamps: end, start: 2012-07-01, end: 2013-01-01}
window: 6
models: {ffnn: {dense: [16]}}
federation: {rounds: 20}
# The yardstick trains as long at every point, and so runs once.
training: {epochs: 20}
methods: [ffnn:local, ffnn:fedavg, ffnn:fedprox, ffnn:fedadam]
seeds: [0, 1, 2]
grid:
  federation.local_epochs: [1, 2]
  privacy.epsilon: [1, 4, 16]
