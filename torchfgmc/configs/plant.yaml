# A 400 MW gas plant for a week of hours, under power with spikes and a correlated gas price.
model:
  class_path: MultiCommodityModel
  init_args:
    valuation_date: 2027-01-04
    factors:
      - {class_path: GaussianOU, init_args: {b: 7, sigma: 1.4}}
      - {class_path: GaussianOU, init_args: {b: 4.5, sigma: 1.1}}
      - {class_path: OUTS, init_args: {b: 200, alpha_p: -1, alpha_n: -1, beta_p: 5, beta_n: 5, c_p: 20, c_n: 0}}
    correlation: 0.7
    loadings: {power: [1, 0, 1], gas: [0, 1, 0]}
    forward_curves:
      gas: 32
      power:
        class_path: ShapedCurve
        init_args: {valuation_date: 2027-01-04, quotes: {Jan-27: 92}, peak: {Jan-27: 118}}
contract:
  class_path: PowerPlant
  init_args:
    times: {start: "2027-01-11 00:00", end: "2027-01-17 23:00", every: hour}
    heat_rate: 1.9
    min_output: 160
    max_output: 400
    min_up: 6
    min_down: 4
    start_cost: 12000
    start_fuel: 300
    carbon_price: 75
    carbon_intensity: 0.2
engine: {class_path: LeastSquaresMonteCarlo, init_args: {n_paths: 20000, n_fit_paths: 10000, seed: 0}}
