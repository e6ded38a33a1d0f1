# A 1 MW, 2 MWh battery in the day-ahead auction for a year, under a fit to the simulated hourly sample.
# For your own prices, name your file under calibrate, and give its timezone.
model: {calibrate: sample-hourly, form: stack}
contract:
  class_path: Battery
  init_args:
    times: {period: Cal-26, every: hour}
    power: 1
    energy: 2
    charge_efficiency: 0.97
    discharge_efficiency: 0.98
    cycles_per_day: 1
    start_charge: 0.5
    wear_cost: 5
engine: {class_path: DayAheadMonteCarlo, init_args: {n_paths: 1000, seed: 0}}
