# A neural policy for 120 days of gas storage, empty at both ends.
seed_everything: 0
model:
  class_path: ExercisePolicy
  init_args:
    market:
      class_path: SpotModel
      init_args:
        process: {class_path: OUNTS, init_args: {b: 20, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}}
        forward_curve: 20
    contract:
      class_path: Storage
      init_args:
        times: {class_path: Schedule, init_args: {end: 120/365, every: day}}
        capacity: 20
        injection_rate: 1
        withdrawal_rate: 1
        injection_cost: 0.1
        withdrawal_cost: 0.1
        end_inventory: 0
data: {batch_size: 512, steps_per_epoch: 100, val_steps: 5, test_steps: 400}
trainer: {max_epochs: 4, default_root_dir: runs/storage_policy}
