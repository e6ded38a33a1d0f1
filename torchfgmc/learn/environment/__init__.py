"""An asset as an environment for reinforcement learning."""

from torchfgmc.learn.environment.vector import AssetEnv

__all__ = ["AssetEnv"]
