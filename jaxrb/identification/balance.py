"""The balance of angular momentum, which is linear in the inertia and needs no starting guess.

It is too crude for the final answer, but it tells free motion from handling and starts the fit.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.identification.tensors import BASIS, SPHERE, clip_to_physical, entries, tensor
from jaxrb.identification.track import Track, noise_level

TOLERANCE = 0.1  # the unexplained share of the angular acceleration that still counts as free
_SPAN_TURN, _LONGEST_SPAN_TURN = 0.25, 1.5  # rad
_SEED_TURN = 2.5  # rad
_SEEDS = 24
_THINNEST = 1e-4

Solution = Float[np.ndarray, "... 8"]
"""Six entries of a tensor with trace 3, and the gains of wheel momentum and of logged torque."""


def _span_length(track: Track, noise: float) -> int:
    """Steps in a span: short against the motion, but long enough to show it above the noise."""
    speed = np.linalg.norm(track.omega, axis=1)
    typical = np.sum(speed**3) / max(np.sum(speed**2), 1e-300)
    turn = max(typical * np.median(track.steps[track.steps > 0]), 1e-300)
    longest = min(_LONGEST_SPAN_TURN / turn, np.count_nonzero(track.steps) / 8)
    longest = min(longest, np.diff(np.flatnonzero(np.r_[True, ~track.linked])).max() / 4)
    length = max(1, round(min(_SPAN_TURN / turn, longest / 4)))
    while 2 * length <= longest:
        change = np.linalg.norm(track.omega[length:] - track.omega[:-length], axis=1)
        if np.quantile(change, 0.95) > 20 * noise:
            break
        length *= 2
    return length


@dataclasses.dataclass(frozen=True)
class Balance:
    """The momentum balance over a span of `length` steps from each node.

    Attributes:
        rows: `rows @ solution` is the impulse that the solution leaves unexplained.
        whole: Whether the span has no missing link. Other spans hold zeros.
        turn: The angle turned [rad] in the span's first step, on average.
        gyroscopic: The integral of |ω|², which bounds the change of rate in free motion.
        change: The measured change of rate [rad/s].
        noise: What gyro noise adds to that change [rad/s].
        wheel_noise: What wheel noise adds to the wheels' column.
    """

    length: int
    rows: Float[np.ndarray, "spans 3 8"]
    whole: Bool[np.ndarray, " spans"]
    turn: Float[np.ndarray, " spans"]
    gyroscopic: Float[np.ndarray, " spans"]
    change: Float[np.ndarray, " spans"]
    noise: float
    wheel_noise: Float[np.ndarray, " 3"]

    @classmethod
    def of(cls, track: Track, wheel_vectors: Float[np.ndarray, "wheels 3"]) -> "Balance":
        """`wheel_vectors` holds each wheel's momentum for a speed of 1 rad/s."""
        noise = float(np.sqrt(2) * np.linalg.norm(noise_level(track.omega)))
        length = _span_length(track, noise)

        def over_spans(steps: np.ndarray) -> np.ndarray:
            total = np.cumsum(np.insert(steps, 0, 0, axis=0), axis=0)
            return total[length:] - total[:-length]

        whole = over_spans(track.steps == 0) == 0
        stored = track.wheels @ wheel_vectors
        momenta = np.dstack([np.einsum("kij,nj->nik", BASIS, track.omega), stored])
        turning = np.cross(track.omega[:, :, None], momenta, axis=1).reshape(len(track), -1)
        balance = np.diff(momenta, axis=0) + track.integrals(turning).reshape(-1, 3, 7)
        rows = over_spans(np.dstack([balance, -np.diff(track.impulse, axis=0)]))
        speed = np.linalg.norm(track.omega, axis=1)
        turn, gyroscopic = over_spans(track.integrals(np.c_[speed, speed**2])).T
        change = np.linalg.norm(track.omega[length:] - track.omega[:-length], axis=1)
        return cls(
            length,
            rows * whole[:, None, None],
            whole,
            np.abs(turn) * whole / length,
            np.abs(gyroscopic) * whole,
            change * whole,
            max(noise, 1e-9 * speed.max(), 1e-100),
            np.sqrt(2) * noise_level(stored),
        )

    @functools.cached_property
    def units(self) -> np.ndarray:
        """Gains at which the inputs would explain all of the measured change."""
        sizes = np.linalg.norm(self.rows[:, :, 6:], axis=(0, 1))
        return np.r_[np.ones(6), np.linalg.norm(self.change) / np.where(sizes, sizes, np.inf)]

    def unexplained(self, solution: Solution) -> tuple[np.ndarray, np.ndarray, float]:
        """For each span, the unexplained change of rate, the size of the modelled terms, and the
        part that noise accounts for [all rad/s]."""
        inverse = np.linalg.inv(tensor(solution[:6]))
        miss = np.linalg.norm(self.rows @ solution @ inverse, axis=1)
        driven = np.linalg.norm(self.rows[:, :, 6:] @ solution[6:] @ inverse, axis=1)
        noise = np.hypot(self.noise, np.linalg.norm(solution[6] * self.wheel_noise @ inverse))
        return miss, self.gyroscopic + np.minimum(driven, self.change), float(noise)

    def _agreement(self, solution: Solution) -> np.ndarray:
        miss, size, _ = self.unexplained(solution)
        return 1 / (1 + (miss / (TOLERANCE * size + 2 * self.noise)) ** 2) ** 2

    def _solve(self, gram: np.ndarray, normal: np.ndarray = SPHERE) -> Solution:
        """Minimise the quadratic forms `gram` at a fixed size of the tensor along `normal`."""
        units = self.units
        gram = gram * np.outer(units, units)
        ridge = 1e-9 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
        x = np.linalg.solve(gram + ridge * np.eye(8), np.r_[normal, 0, 0]) * units
        x /= np.abs(x).max(-1, keepdims=True)
        x[..., :6] = clip_to_physical(x[..., :6], _THINNEST)
        return 3 * x / x[..., :3].sum(-1, keepdims=True)

    def _seeds(self, weights: np.ndarray) -> Solution:
        """Solutions for the whole track, and for the short stretches that fit themselves best."""
        weighted = self.rows * np.sqrt(weights)[:, None, None]
        grams = np.cumsum(np.swapaxes(weighted, 1, 2) @ weighted, axis=0)
        progress = np.cumsum(self.turn * (weights > 0))
        stride = max(_SEED_TURN / 4, progress[-1] / 4000)
        starts = np.arange(0, progress[-1] - _SEED_TURN, stride)
        first, last = np.searchsorted(progress, [starts, starts + _SEED_TURN])
        local = (grams[last] - grams[first])[last > first + 2]
        seeds = self._solve(local)
        misfit = np.einsum("si,sij,sj->s", seeds, local, seeds) / np.einsum(
            "sii->s", local[:, :6, :6]
        )
        return np.vstack([self._solve(grams[-1]), seeds[np.argsort(misfit)[:_SEEDS]]])

    def consensus(self, allowed: Bool[np.ndarray, " spans"] | None = None) -> Solution:
        """The solution that explains the most motion, among the `allowed` spans."""
        usable = self.whole if allowed is None else self.whole & allowed
        size = self.gyroscopic + self.change
        weights = usable / (size + 0.1 * np.quantile(size[usable], 0.98) + self.noise) ** 2
        motion = usable * np.minimum(self.change, np.quantile(self.change[usable], 0.98))
        solution = max(self._seeds(weights), key=lambda seed: motion @ self._agreement(seed))
        for _ in range(6):
            inverse = np.linalg.inv(tensor(solution[:6]))
            root = np.sqrt(weights * self._agreement(solution))
            rows = (inverse @ self.rows * root[:, None, None]).reshape(-1, 8)
            # At a fixed trace of I₀⁻¹ I, gyro noise favours no shape over another.
            solution = self._solve(rows.T @ rows, entries(inverse) * (2 - SPHERE))
        return solution
