format: torchfgmc-model
version: 1
model:
  class_path: torchfgmc.SpotModel
  init_args:
    process:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 4.0, sigma: 0.8}
    - class_path: torchfgmc.SeasonalOU
      init_args:
        process:
          class_path: torchfgmc.OUTS
          init_args: {b: 50.0, alpha_p: -1.0, alpha_n: -1.0, beta_p: 5.0, beta_n: 5.0, c_p: 40.0, c_n: 0.0, gamma_c: 0.0}
        activity:
          class_path: torchfgmc.Profile
          init_args:
            by: month
            values: [1.5, 1.3, 1.0, 0.8, 0.7, 0.7, 0.7, 0.7, 0.8, 1.0, 1.2, 1.4]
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
    rate:
      class_path: torchfgmc.RateCurve
      init_args:
        times: ['2027-01-15', '2028-01-15']
        zero_rates: [0.02, 0.04]
        valuation_date: '2026-12-15'
    form: log
    x0: [0.1, 0.0]
    valuation_date: '2026-12-15'
    loadings:
    - class_path: torchfgmc.Profile
      init_args:
        by: month
        values: [1.5, 1.3, 1.0, 0.8, 0.7, 0.7, 0.7, 0.7, 0.8, 1.0, 1.2, 1.4]
    - class_path: torchfgmc.Profile
      init_args: {by: constant, values: 1.0}
    calendar:
      class_path: torchfgmc.Calendar
      init_args:
        timezone: Europe/Berlin
        holidays: DE
        peak_hours: [8, 20]
        peak_days: [0, 1, 2, 3, 4]
        peak_on_holidays: false
