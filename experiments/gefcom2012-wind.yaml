# The wind track of GEFCom2012 (Hong, Pinson and Fan, 2014), with only what was known at each origin.
#
#   fl-energy run experiments/gefcom2012-wind.yaml --data path/to/gefcom2012-wind
#
# The competition's 156 origins, every 84 hours from 2011-01-01 00:00, are among those of the test.
name: gefcom2012-wind
data:
  target: power
  kind: wind
  stamps: end
features:
  known_ahead: [u, v]
  public: [u, v]
issue: ["00:00", "12:00"]
horizon: 48
window: 12
split:
  train: 2010-10-01
  validation: 2011-01-01
  refit: 90d
