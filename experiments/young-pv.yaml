# A young fleet of PV plants: seven weeks train, one validates, and the rest is the test.
#
#   fl-energy run experiments/young-pv.yaml --data path/to/young/pv
#
# Each site has an hourly file with the column `y`, and `radiation`, which is known ahead.
name: young-pv
data:
  target: y
  kind: pv
  stamps: start
features:
  pretrained: true
  known_ahead: [radiation]
issue: "00:00"
horizon: 24
quantiles: 9
split:
  train: 49d
  validation: 7d
