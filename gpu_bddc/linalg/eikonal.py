"""What an executor must do for the eikonal equation, sqrt(grad t . M grad t) = 1, by a fast iterative method.

A node x takes the least of t(y) + |y - x| over the points y of the faces that lie opposite it. Lengths are travel
times, with the *metric* M^-1 of the face's element. t is linear on a face, with the values c_i at its corners. If G is
the Gram matrix of the edges from x to a face, or to one of its sides, the least time within that solves

    (t - c) . G^-1 (t - c) = 1,    and counts if the ray G^-1 (t - c) has no negative entry.

The *plain* scheme takes c_i = t_i, which is exact for a plane front, but late for a round one. The *factored* scheme
also knows of point sources. Each node belongs to the one that would reach it first, if all tissue had the source's
metric. That source has fired at `start`. In the metric of the face's element it is at a `distance` from x, and sees x
and the corner at some angle. With d = max(t_i - start, 0),

    c_i = t_i - (1 - max(cos angle, 0)) min(d, (distance + |x_i - x|)^2 / d).

This projects the corners onto the ray to x, which is exact in uniform tissue. Elsewhere it is a change of the order of
h^2 / max(d, distance), so a front that has gone a long way round is hardly touched. Both schemes are monotone, so their
solution does not depend on the order of the updates or the ranks.
"""

from typing import Any, NamedTuple, Protocol

Array = Any

FACES = 8  # in a batch: one vector of float64 on the CPU, and one team of threads on a GPU
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
"""The order of the entries of a symmetric matrix."""


class Stars(NamedTuple):
    """The faces opposite each node, in batches. A repeat fills the last batch, or the corners of a line or a point."""

    starts: Array  # (nodes + 1,) int64: of each node's batches
    corners: Array  # (batches, 3, FACES) int32
    elements: Array  # (batches, FACES) int32
    gram: Array  # (batches, PAIRS, FACES) float32, in ms^2. It is NaN in an element that does not conduct.
    bends: Array  # (batches, 4, FACES) float32: 1 - max(cos angle, 0) of each corner, and the distance
    origins: Array  # (nodes,): the start of each node's source
    neighbour_starts: Array  # (nodes + 1,) int64
    neighbours: Array  # int32: all nodes that have this one as a corner


class Front(NamedTuple):
    """Each (nodes,), in ms, and infinite at first. To start a front, lower `times` and `due` at its nodes."""

    times: Array  # the least found so far
    passed: Array  # the time that its neighbours know of
    due: Array  # when it is to be updated next


class Pace(NamedTuple):
    """In ms. Each round updates the nodes that are due within a `stride` of the first, so that few are redone."""

    stride: float
    tolerance: float  # a smaller gain is not passed on
    is_factored: bool


class EikonalKernels(Protocol):
    """The kernels of one `Stars` and one `Front`."""

    def measure_faces(self, points: Array, metrics: Array) -> None:
        """Find the Gram matrices, from the points (nodes, 3) and the metrics (elements, PAIRS) of float32."""

    def aim_faces(self, points: Array, metrics: Array, sources: Array) -> None:
        """Find the bends and the origins. `sources` (k > 0, 10) has each one's point, its start and its metric."""

    def march(self, pace: Pace, until: float) -> float:
        """Take rounds while any node is due before `until`, and give the time at which the next one is.

        A node that has gained passes its time on once a round has reached that, which makes its neighbours due.
        """
