"""The usual case of a ziggurat: a random point that lies under the layer above its own."""

import numpy as np

from federatedml.kernel.reference.masks import Array

LAYERS = 1024


def points_of(words: Array, widths: Array) -> tuple[Array, Array]:
    """A word's lowest bits pick a layer, and its highest 53 a signed point along that. Returns both."""
    layers = words & (LAYERS - 1)
    return (words >> 10 | 1) * 2.0**-53 * widths[layers], layers


def add_points(words: Array, widths: Array, deviation: float, values: Array, outside: Array) -> int:
    """Add each such point to its value, and round. List the places of the others, and return their number."""
    points, layers = points_of(words, widths)
    is_inside = np.abs(points) < widths[layers + 1]
    np.copyto(values, np.rint(values + deviation * points), where=is_inside)
    places = np.flatnonzero(~is_inside)
    outside[: len(places)] = places
    return len(places)
