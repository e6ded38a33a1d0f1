# A power book on one set of paths, with its tail risk. Prices are additive, so they may be negative.
model:
  class_path: SpotModel
  init_args:
    process:
      - {class_path: GaussianOU, init_args: {b: 10, sigma: 120}}
      - {class_path: OUTS, init_args: {b: 150, alpha_p: -1, alpha_n: -1, beta_p: 0.0125, beta_n: 0.02, c_p: 0.25, c_n: 0.2}}
    form: additive
    forward_curve: {2027-01-01: 100, 2027-02-01: 90}
    valuation_date: 2027-01-01
contract:
  class_path: Book
  init_args:
    contracts:
      - class_path: Asian
        init_args: {strike: 95, times: &january {end: 2027-01-31, every: day}, past_fixings: [104.5]}
      - {class_path: OptionStrip, init_args: {strike: 150, times: *january}}
      - {class_path: Digital, init_args: {strike: 0, maturity: 2027-01-31, kind: put, payout: 100}}
      - {class_path: Barrier, init_args: {strike: 90, barrier: 200, direction: up, times: *january}}
    quantities: [10, -5, 1, 4]
engine:
  class_path: MonteCarlo
  init_args: {n_paths: 2e5, seed: 0, antithetic: true}
risk: 0.99
