# A year of gas storage: 100 days to fill and 50 to empty, with 1% of what is bought burnt as fuel.
model:
  class_path: SpotModel
  init_args:
    process: {class_path: OUNTS, init_args: {b: 20, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}}
    rate: 0.03
    forward_curve:
      class_path: QuotedCurve
      init_args:
        valuation_date: "2027-03-15"
        quotes: {Q2-27: 28.0, Q3-27: 28.5, Oct-27: 31.0, Nov-27: 33.5, Dec-27: 35.5, Jan-28: 36.5, Feb-28: 36.0, Mar-28: 33.0}
contract:
  class_path: Storage
  init_args:
    times: {class_path: Schedule, init_args: {start: "2027-04-01", end: "2028-03-31", every: day}}
    capacity: 10000
    injection_rate: 100
    withdrawal_rate: 200
    injection_cost: 0.2
    withdrawal_cost: 0.1
    injection_loss: 0.01
    end_inventory: 0
engine: {class_path: DynamicProgramming, init_args: {tolerance: 0.0005}}
