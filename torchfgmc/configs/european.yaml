# Options on a month future by Fourier, on a curve from quotes, with their Greeks.
model:
  class_path: SpotModel
  init_args:
    process:
      class_path: OUNTS
      init_args: {b: 2.0, alpha: 0.5, kappa: 0.05, sigma: 0.7, theta: 0.2}
    forward_curve:
      class_path: QuotedCurve
      init_args:
        quotes: {Jan-27: 41.0, Feb-27: 40.0, Q1 2027: 39.5, Cal-27: 35.0}
        valuation_date: 2026-12-15
    rate: 0.03
contract:
  class_path: European
  init_args:
    strike: [36.0, 44.0]
    maturity: 2027-01-27
    underlying: {class_path: Future, init_args: {start: Feb-27}}
greeks: true
