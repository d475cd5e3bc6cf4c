# What compression saves and costs, on ten homes' load a day ahead.
#
#   fl-energy run experiments/compression.yaml --data path/to/ten/ausgrid/files --out runs/compression
name: compression
data: {target: load_kwh, kind: load, resample: 1h, stamps: end, start: 2012-01-01, end: 2013-01-01}
issue: "00:00"
horizon: 24
methods: [leadwise:fedavg]
seeds: [0, 1, 2]
grid:
  federation.compression: [null, int8, top-k]
