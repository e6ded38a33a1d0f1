format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.MultiCommodityModel
  init_args:
    factors:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 4.0, sigma: 0.8}
    - class_path: torchfgmc.OUTS
      init_args: {b: 50.0, alpha_p: -1.0, alpha_n: -1.0, beta_p: 5.0, beta_n: 5.0, c_p: 40.0, c_n: 0.0, gamma_c: 0.0}
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 1.0, sigma: 0.4}
    forward_curves:
      power:
        class_path: torchfgmc.QuotedCurve
        init_args:
          quotes: {Dec-26: 95.0, Jan-27: 100.00000000000001, Q1-27: 90.00000000000003}
          valuation_date: '2026-12-15'
          tolerance: 0.02
          allow_gaps: false
      gas:
        class_path: torchfgmc.QuotedCurve
        init_args:
          quotes: {Dec-26: 31.0, Q1-27: 30.0}
          valuation_date: '2026-12-15'
          tolerance: 0.02
          allow_gaps: false
    loadings:
    - - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 1.0}
      - class_path: torchfgmc.Profile
        init_args:
          by: hour
          values: [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 1.0, 1.0,
            1.0, 1.0, 0.1, 0.1, 0.1]
      - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 0.0}
    - - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 0.0}
      - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 0.2}
      - class_path: torchfgmc.Profile
        init_args:
          by: month
          values: [1.5, 1.3, 1.0, 0.8, 0.7, 0.7, 0.7, 0.7, 0.8, 1.0, 1.2, 1.4]
    correlation: 0.6
    rate: 0.03
    form: log
    x0: [0.0, 0.0, 0.0]
    valuation_date: '2026-12-15'
