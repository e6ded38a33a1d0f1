# A peak option on January's power, with winter spikes, an hourly curve and a curve of interest rates.
model:
  class_path: SpotModel
  init_args:
    process:
      - {class_path: GaussianOU, init_args: {b: 0, sigma: 0.35}}
      - class_path: SeasonalOU
        init_args:
          process: {class_path: OUTS, init_args: {b: 60, alpha_p: -1, alpha_n: -1, beta_p: 5, beta_n: 5, c_p: 40, c_n: 0}}
          activity: {class_path: Profile, init_args: {by: month, values: [3, 3, 1, 0.5, 0.5, 0.5, 1, 1, 0.5, 1, 2, 3]}}
    loadings:
      - {class_path: Profile, init_args: {by: month, values: [1.4, 1.3, 1.1, 0.9, 0.8, 0.8, 0.9, 0.9, 0.9, 1, 1.2, 1.3]}}
      - 1
    forward_curve:
      class_path: ShapedCurve
      init_args:
        quotes: {Jan-27: 102.0, Q1-27: 95.0}
        peak: {Jan-27: 128.0, Q1-27: 114.0}
        valuation_date: 2026-11-16
    rate: {2027-02-16: 0.021, 2027-11-16: 0.024}
    calendar: {class_path: Calendar, init_args: {timezone: Europe/Berlin, holidays: DE, peak_on_holidays: true}}
contract:
  class_path: European
  init_args:
    strike: [120.0, 140.0]
    maturity: 2026-12-28
    underlying: {class_path: Future, init_args: {start: Jan-27, load: peak}}
    payment_date: {class_path: PaymentLag, init_args: {business_days: 2}}
