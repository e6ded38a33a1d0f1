"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3") in torch."""

from torch import Tensor

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
LOW = 0xFFFFFFFF


def philox(counter: list[Tensor], key: int) -> list[Tensor]:
    """Four 32-bit words from four, each held in an int64 tensor, under a 64-bit key. Overwrites ``counter``."""
    c0, c1, c2, c3 = counter
    k0, k1 = key & LOW, key >> 32
    # Products wrap into the sign bit, and c1 and c3 carry stale high bits. Masking c0 and c2 removes both.
    for _ in range(ROUNDS):
        p0, p1 = c0.mul_(MULTIPLIERS[0]), c2.mul_(MULTIPLIERS[1])
        c0 = c1.bitwise_xor_(p1 >> 32).bitwise_xor_(k0).bitwise_and_(LOW)
        c2 = c3.bitwise_xor_(p0 >> 32).bitwise_xor_(k1).bitwise_and_(LOW)
        c1, c3 = p1, p0
        k0, k1 = (k0 + KEY_STEPS[0]) & LOW, (k1 + KEY_STEPS[1]) & LOW
    return [c0, c1.bitwise_and_(LOW), c2, c3.bitwise_and_(LOW)]
