# The solar track of GEFCom2014 (Hong et al., 2016): each month from its weather forecasts alone, at 99 percentiles.
#
#   fl-energy run experiments/gefcom2014-solar.yaml --data path/to/gefcom2014-solar
#
# Task 4 is July 2013. Every later month of the data is tested too.
name: gefcom2014-solar
data:
  target: power
  kind: pv
  stamps: end
features:
  known_ahead: [ssrd, tsr, strd, tcc, tclw, tciw, tp, sp, r, t2m, u10, v10]
  public: [ssrd, tcc]
# Each day's weather forecast covers 01:00 to 24:00, in UTC.
issue: "00:00"
horizon: 24
window: 0
quantiles: 99
split:
  train: 2013-06-03
  validation: 2013-07-01
  refit: monthly
