# Why a book of a battery, a gas plant and a peak future changed from one trade date to the next.
# The fits are to the simulated samples, and the quotes are made up. Name your own files in their place.
model:
  class_path: JointModel
  init_args:
    models:
      power: {calibrate: sample-hourly, family: auto, form: stack}
      gas: {calibrate: sample}
    correlation: 0.6
yesterday:
  date: 2026-01-26
  rate: 0.03
  curve:
    power: {BOM: 97, Feb-26: 90, peak: {Feb-26: 104}}
    gas: {BOM: 36, Feb-26: 35}
today:
  date: 2026-01-27
  rate: 0.031
  curve:
    power: {BOM: 99, Feb-26: 91.5, peak: {Feb-26: 107}}
    gas: {BOM: 36.2, Feb-26: 35.4}
contract:
  - class_path: Battery
    init_args:
      times: {start: "2026-01-26 00:00", end: "2026-02-08 23:00", every: hour}
      power: 10
      energy: 20
      charge_efficiency: 0.9
      commodity: power
  - class_path: PowerPlant
    init_args:
      times: {period: Wk06-2026, every: hour}
      heat_rate: 2
      min_output: 20
      max_output: 50
      start_cost: 2000
      carbon_price: 75
      carbon_intensity: 0.2
  - class_path: Swap
    init_args: {price: 102, times: {period: Feb-26, every: hour, load: peak}, volume: -10, commodity: power}
engine: {class_path: LeastSquaresMonteCarlo, init_args: {n_paths: 2000, n_fit_paths: 2000, seed: 0}}
