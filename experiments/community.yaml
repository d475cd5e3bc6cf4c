# Tomorrow's net load of a community of homes with PV, nominated at 10:00.
#
#   fl-energy run experiments/community.yaml --data HOMES
#
# HOMES is a folder with the first 20 files of `ausgrid`. For homes without PV, such as `london`, add
# --target energy --kind load.
name: community
data:
  target: load_kwh - pv_kwh
  kind: net
issue: "10:00"
deliver: tomorrow
# With the bid's own level, so that a home that settles alone has a calibrated bid too.
quantiles: [0.1, 0.25, 0.5, 0.75, 0.9]
total: true
# For each kWh that the community takes beyond its nomination, and that it leaves untaken.
prices:
  short: 0.09
  long: 0.03
methods:
  - lightgbm:local
  - leadwise:finetune
  - ensemble
