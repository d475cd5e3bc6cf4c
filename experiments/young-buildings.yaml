# A young fleet of buildings: seven weeks train, one validates, and the rest is the test.
#
#   fl-energy run experiments/young-buildings.yaml --data path/to/young/buildings
#
# Each site has an hourly file with the column `y`, and `temperature`, which is known ahead.
name: young-buildings
data:
  target: y
  kind: load
  stamps: start
features:
  pretrained: true
  known_ahead: [temperature]
issue: "00:00"
horizon: 24
quantiles: 9
split:
  train: 49d
  validation: 7d
