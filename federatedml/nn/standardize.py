"""A first layer that scales features by the mean and deviation of all sites' rows."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from federatedml.checks import whole
from federatedml.errors import ConfigError, DataError
from federatedml.kernel import Array
from federatedml.secureprotol.prf import keystream


class Standardize(torch.nn.Module):
    """A first layer that scales features alike at all sites.

    It subtracts each feature's mean, divides by its deviation, and puts the mean in place of NaN. A secure trainer
    fits it before round 1, by encrypted sums, and it is saved with the model. Its arithmetic is float64, and its
    output has the model's type.

    Args:
        features: How many features a row has.
        mean: Each feature's mean, if that is known. The layer is then not fitted.
        deviation: Each feature's standard deviation. Give both or neither.

    Raises:
        ConfigError: The arguments or the rows do not fit, or the layer is run before it has been fitted.

    Example:
        >>> layer = Standardize(2, mean=[10, 0], deviation=[2, 1])
        >>> layer(torch.tensor([[14.0, float("nan")]]))
        tensor([[2., 0.]])
    """

    mean: torch.Tensor
    deviation: torch.Tensor
    is_fitted: torch.Tensor
    _like: torch.Tensor

    def __init__(
        self, features: int, mean: Sequence[float] | None = None, deviation: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.features = whole("features", features, 1, 2**31)
        moments = np.array([np.zeros(features), np.ones(features)])
        if is_given := mean is not None or deviation is not None:
            if np.shape(mean) != (features,) or np.shape(deviation) != (features,):  # type: ignore[arg-type]
                raise ConfigError(
                    f"Standardize takes both mean and deviation, each with {features} numbers, or neither"
                )
            moments = np.array([mean, deviation], np.float64)
            if not (np.isfinite(moments).all() and (moments[1] > 0).all()):
                raise ConfigError("Standardize takes finite means, and deviations above 0")
        self.register_buffer("mean", torch.tensor(moments[0]))
        self.register_buffer("deviation", torch.tensor(moments[1]))
        self.register_buffer("is_fitted", torch.tensor(is_given))
        self.register_buffer("_like", torch.zeros(()), persistent=False)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        if not self.is_fitted:
            raise ConfigError("Standardize is not fitted: train it with one of this package's aggregators first")
        _require_features(self, inputs)
        return ((inputs - self.mean) / self.deviation).masked_fill(inputs.isnan(), 0).to(self._like.dtype)

    def extra_repr(self) -> str:
        return f"features={self.features}"

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        """The moments follow the model to a device, but not to a coarser type."""
        mean, deviation = self.mean, self.deviation
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        self.mean, self.deviation = mean.to(self._like.device), deviation.to(self._like.device)
        return self


def fit(layer: Standardize, batches: Iterable[torch.Tensor], total_of: Callable[[Array], Array]) -> None:
    """`total_of` sums over all sites. Squares are taken about the mean, so a large mean does not drown them."""
    if layer.is_fitted:  # as after a warm start; the arbiter still expects the sums
        for _ in range(2):
            total_of(np.zeros(1))
        return
    count, mean, squares = np.zeros((3, layer.features))
    for batch in batches:
        _require_features(layer, batch)
        rows = batch.detach().cpu().double().numpy().reshape(-1, layer.features)
        if (too_large := (np.abs(rows) > 1e18).any(0)).any():
            raise DataError(f"feature {too_large.argmax()} holds infinity or a value beyond 1e18: mark a gap with NaN")
        more = np.count_nonzero(~np.isnan(rows), axis=0)
        shift = np.nansum(rows - mean, axis=0) / np.maximum(count + more, 1)
        squares += count * shift**2 + np.nansum((rows - (mean + shift)) ** 2, axis=0)
        count, mean = count + more, mean + shift
    counts, sums = total_of(np.concatenate([count, count * mean])).reshape(2, -1)
    pooled = sums / np.maximum(counts, 1)
    variance = (squares + count * (mean - pooled) ** 2) / np.maximum(counts, 1)
    # About a mean that is forged huge, the last bits of that follow from this site's count alone. So they are blurred.
    key = hashlib.sha256(mean.tobytes() + squares.tobytes()).digest()
    deviation = np.sqrt(total_of(variance * (1 + keystream(key, layer.features, np.dtype("<i4")) * 2.0**-67)))
    layer.mean.copy_(torch.from_numpy(pooled))
    layer.deviation.copy_(torch.from_numpy(np.where(deviation > 1e-13 * np.abs(pooled), deviation, 1)))
    layer.is_fitted.fill_(True)


def _require_features(layer: Standardize, inputs: torch.Tensor) -> None:
    if inputs.shape[-1:] != (layer.features,):
        raise ConfigError(
            f"Standardize has {layer.features} features, and was given rows of shape {list(inputs.shape[1:])}"
        )
