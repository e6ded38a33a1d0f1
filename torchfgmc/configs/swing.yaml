# A winter swing on gas: up to 100 MWh a day at 34, and 4,000 to 9,000 MWh in all, with take-or-pay at 5 a MWh.
model:
  class_path: SpotModel
  init_args:
    process: {class_path: OUNTS, init_args: {b: 20, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}}
    rate: 0.03
    forward_curve:
      class_path: QuotedCurve
      init_args:
        valuation_date: "2027-09-15"
        quotes: {Oct-27: 31.0, Nov-27: 33.5, Dec-27: 35.5, Jan-28: 36.5, Feb-28: 36.0, Mar-28: 33.0}
contract:
  class_path: Swing
  init_args:
    strike: 34
    times: {class_path: Schedule, init_args: {start: "2027-10-01", end: "2028-03-31", every: day}}
    max_daily: 100
    min_total: 4000
    max_total: 9000
    penalty: 5
engine: {class_path: DynamicProgramming, init_args: {tolerance: 0.0005}}
