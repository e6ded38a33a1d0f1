"""A storage learnt by Stable-Baselines3's PPO, kept short: raise STEPS to come nearer to the optimum."""

import sys

import torchfgmc as fg

try:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
except ImportError:
    print("This example needs: pip install stable-baselines3")
    sys.exit()

STEPS = 2048

gas = fg.SpotModel(fg.GaussianOU(b=50, sigma=2.0), forward_curve=20.0)
storage = fg.Storage(fg.Schedule(8 / 52, 8), capacity=1, injection_rate=1, withdrawal_rate=1, end_inventory=0)
env = fg.AssetEnv(storage, gas, n_envs=20_000)

# Prices come in their own units, so the wrapper scales them.
scaled = VecNormalize(DummyVecEnv([env.single] * 4))
agent = PPO(
    "MlpPolicy", scaled, learning_rate=3e-3, n_steps=64, batch_size=128, n_epochs=4, gamma=1, seed=0, device="cpu"
)
agent.learn(STEPS)

observations, _ = env.reset(seed=100)
cash = 0.0
for _ in range(8):
    actions, _ = agent.predict(scaled.normalize_obs(observations), deterministic=True)
    observations, rewards, *_ = env.step(actions)
    cash += rewards
print(f"PPO earns {cash.mean():.2f} +- {cash.std() / len(cash) ** 0.5:.2f}")
print(f"The best rule earns {fg.price(storage, gas).value:.2f}")
