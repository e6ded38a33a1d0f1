format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.RegimeModel
  init_args:
    process:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 4.0, sigma: 0.8}
    - class_path: torchfgmc.OUNTS
      init_args: {b: 20.0, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}
    forward_curve:
      class_path: torchfgmc.QuotedCurve
      init_args:
        quotes: {Dec-26: 31.0, Q1-27: 30.0}
        valuation_date: '2026-12-15'
        tolerance: 0.02
        allow_gaps: false
    rate: 0.02
    form: log
    x0: [0.0, 0.0]
    valuation_date: '2026-12-15'
    levels:
    - [1.0, 2.0]
    - [1.0, 6.0]
    transitions:
    - [0.95, 0.05]
    - [0.2, 0.8]
