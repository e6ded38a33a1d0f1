format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.RegimeModel
  init_args:
    process:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 0.0, sigma: 0.3}
    - class_path: torchfgmc.SeasonalOU
      init_args:
        process:
          class_path: torchfgmc.OUNTS
          init_args: {b: 20.0, alpha: 0.5, kappa: 0.02, sigma: 1.0, theta: 0.0}
        activity:
          class_path: torchfgmc.Profile
          init_args:
            by: month
            values: [2.0, 1.5, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0]
    forward_curve:
      class_path: torchfgmc.ShapedCurve
      init_args:
        quotes: {Jan-27: 90.0, Q1-27: 80.0}
        valuation_date: '2026-12-15'
        smooth: true
        calendar:
          class_path: torchfgmc.Calendar
          init_args:
            timezone: Europe/Berlin
            holidays: DE
            peak_hours: [8, 20]
            peak_days: [0, 1, 2, 3, 4]
            peak_on_holidays: false
        tolerance: 0.02
    rate:
      class_path: torchfgmc.RateCurve
      init_args:
        times: [0.1, 1.0]
        zero_rates: [0.02, 0.03]
    form: log
    x0: [0.0, 0.0]
    valuation_date: '2026-12-15'
    levels:
    - [1.0, 2.0]
    - [0.5, 4.0]
    transitions:
    - [0.9, 0.1]
    - [0.2, 0.8]
    loadings:
    - class_path: torchfgmc.Profile
      init_args: {by: constant, values: 1.0}
    - class_path: torchfgmc.Profile
      init_args:
        by: month
        values: [2.0, 1.5, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0]
    calendar:
      class_path: torchfgmc.Calendar
      init_args:
        timezone: Europe/Berlin
        holidays: DE
        peak_hours: [8, 20]
        peak_days: [0, 1, 2, 3, 4]
        peak_on_holidays: false
