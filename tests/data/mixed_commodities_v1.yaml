format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.MultiCommodityModel
  init_args:
    factors:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 2.0, sigma: 20.0}
    - class_path: torchfgmc.OUNTS
      init_args: {b: 10.0, alpha: 0.5, kappa: 0.002, sigma: 0.9, theta: 0.5}
    forward_curves:
      power:
        class_path: torchfgmc.ForwardCurve
        init_args:
          times: [0.0]
          prices: [80.0]
          interpolation: linear
      gas:
        class_path: torchfgmc.ForwardCurve
        init_args:
          times: [0.0, 0.02, 1.0]
          prices: [30.0, 33.0, 31.0]
          interpolation: linear
          valuation_date: '2027-01-28'
    loadings:
    - - class_path: torchfgmc.Profile
        init_args:
          by: hour
          values: [0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 1.0, 1.0,
            1.0, 1.0, 0.3, 0.3, 0.3]
      - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 0.0}
    - - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 0.0}
      - class_path: torchfgmc.Profile
        init_args: {by: constant, values: 1.0}
    rate: 0.05
    form: {power: additive, gas: log}
    x0: [0.0, 0.0]
    valuation_date: '2027-01-28'
    calendar:
      class_path: torchfgmc.Calendar
      init_args:
        timezone: Europe/Berlin
        peak_hours: [8, 20]
        peak_days: [0, 1, 2, 3, 4]
        peak_on_holidays: false
    clock: {power: day, gas: continuous}
    unit: {power: EUR/MWh, gas: EUR/MWh}
