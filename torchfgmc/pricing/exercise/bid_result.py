"""What a battery that bids is worth, beside what it would be with foresight."""

from dataclasses import dataclass
from typing import Any

from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.exercise.result import ExerciseResult
from torchfgmc.pricing.exercise.tally import Mean


@dataclass(frozen=True, kw_only=True)
class BidResult(ExerciseResult):
    """``with_foresight`` is the value on the same paths, if each day's prices were known before it was planned."""

    with_foresight: PriceResult

    @staticmethod
    def of(result: ExerciseResult, foresight: Mean) -> "BidResult":
        value, stderr = map(result.stderr.new_tensor, (foresight.value, foresight.stderr))
        return BidResult(**vars(result), with_foresight=PriceResult(value, stderr, foresight.size))

    def summary(self) -> dict[str, Any]:
        whole = super().summary()
        first = {key: whole[key] for key in ("value", "stderr", "n_paths")}
        best = self.with_foresight.value.item()
        return first | {"with_foresight": best, "share_of_foresight": whole["value"] / best if best else 1.0} | whole
