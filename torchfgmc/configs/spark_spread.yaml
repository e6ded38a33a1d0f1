# A month of daily spark spreads on correlated power and gas, with Sobol points.
model:
  class_path: MultiCommodityModel
  init_args:
    factors:
      - {class_path: GaussianOU, init_args: {b: 8, sigma: 0.9}}
      - {class_path: OUTS, init_args: {b: 80, alpha_p: -1, alpha_n: -1, beta_p: 4, beta_n: 4, c_p: 60, c_n: 0}}
      - {class_path: GaussianOU, init_args: {b: 2, sigma: 0.5}}
    forward_curves: {power: 100.0, gas: 40.0}
    loadings: [[1, 1, 0], [0, 0, 1]]
    correlation: 0.6
    valuation_date: 2026-12-15
contract:
  class_path: SparkSpread
  init_args:
    strike: [10.0, 20.0]
    maturity: {start: 2027-01-01, end: 2027-01-31, every: day}
    heat_rate: 2.0
engine:
  class_path: MonteCarlo
  init_args: {seed: 0, sobol: true, target_stderr: 0.5}
