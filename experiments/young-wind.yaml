# A young fleet of wind farms: seven weeks train, one validates, and the rest is the test.
#
#   fl-energy run experiments/young-wind.yaml --data path/to/young/wind
#
# Each site has an hourly file with the column `y`, and `wind_speed`, which is known ahead.
name: young-wind
data:
  target: y
  kind: wind
  stamps: start
features:
  pretrained: true
  known_ahead: [wind_speed]
issue: "00:00"
horizon: 24
quantiles: 9
split:
  train: 49d
  validation: 7d
