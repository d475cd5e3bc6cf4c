# FedBuff against FedAvg in simulated time, on thirty homes' PV. The fastest device is ten times as fast as the slowest.
#
#   fl-energy run experiments/slow-devices.yaml --data path/to/ausgrid --out runs/slow
#   fl-energy report runs/slow --figure validation_loss:simulated_seconds --out slow.pdf
name: slow-devices
data: {target: pv_kwh, kind: pv, resample: 1h, stamps: end, start: 2011-07-01, end: 2013-01-01}
window: 6
models: {ffnn: {dense: [16]}}
devices: {speed: 100, speed_spread: 10, bandwidth: 1}
methods:
  - {method: "ffnn:fedavg", federation: {rounds: 20}}
  - {method: "ffnn:fedbuff", federation: {rounds: 100}}
seeds: [0, 1, 2]
