# A young fleet of homes: seven weeks train, one validates, and the rest is the test.
#
#   fl-energy run experiments/young-homes.yaml --data path/to/young/homes
#
# Each site has an hourly file with the column `y`.
name: young-homes
data:
  target: y
  kind: load
  stamps: start
features:
  pretrained: true
issue: "00:00"
horizon: 24
quantiles: 9
split:
  train: 49d
  validation: 7d
