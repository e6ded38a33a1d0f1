format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.DayAheadModel
  init_args:
    process:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 100.0, sigma: 300.0}
    - class_path: torchfgmc.OUNTS
      init_args: {b: 200.0, alpha: 0.5, kappa: 0.01, sigma: 500.0, theta: 0.0}
    forward_curve:
      class_path: torchfgmc.ShapedCurve
      init_args:
        quotes: {Dec-26: 95.0, Jan-27: 100.0, Q1-27: 90.0}
        valuation_date: '2026-12-15'
        peak: {Jan-27: 120.0}
        shape:
          class_path: torchfgmc.Profile
          init_args:
            by: hour
            values: [0.8, 0.8, 0.8, 0.8, 0.8, 0.8, 0.8, 0.8, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1,
              1.1, 1.1, 1.1, 1.1, 1.1]
        smooth: false
        calendar:
          class_path: torchfgmc.Calendar
          init_args:
            timezone: Europe/Berlin
            holidays: DE
            peak_hours: [8, 20]
            peak_days: [0, 1, 2, 3, 4]
            peak_on_holidays: false
        tolerance: 0.02
    rate: 0.0
    form: additive
    x0: [2.0, -3.0]
    valuation_date: '2026-12-15'
    loadings:
    - class_path: torchfgmc.Profile
      init_args: {by: constant, values: 1.0}
    - class_path: torchfgmc.Profile
      init_args:
        by: hour
        values: [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 1.0, 1.0,
          1.0, 1.0, 0.1, 0.1, 0.1]
    calendar:
      class_path: torchfgmc.Calendar
      init_args:
        timezone: Europe/Berlin
        holidays: DE
        peak_hours: [8, 20]
        peak_days: [0, 1, 2, 3, 4]
        peak_on_holidays: false
