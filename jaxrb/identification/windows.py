"""Finds the stretches of a log in which the body moves by Euler's equation alone."""

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.errors import NoAnswerError
from jaxrb.identification.balance import TOLERANCE, Balance
from jaxrb.identification.centre import falling
from jaxrb.identification.log import Log
from jaxrb.identification.track import Track, make_track, noise_level, runs

FEWEST_SAMPLES = 12
_LEAST_TURN = 2.0  # rad; a hand can imitate free motion for less
_LARGEST_BIAS = 0.05  # rad/s
_DISTURBED = 4.0  # times the allowed miss; less than this does not split a window


def at_rest(track: Track) -> bool:
    """Whether the rates are constant within their noise, and small enough to be a gyro's bias."""
    steady = np.linalg.norm(track.omega.std(0)) <= 2 * np.linalg.norm(noise_level(track.omega))
    return bool(steady and np.linalg.norm(track.omega.mean(0)) < _LARGEST_BIAS)


def _barriers(log: Log, track: Track) -> Bool[np.ndarray, " steps"]:
    """The missing links that end a window: all but gaps in which the body turns little."""
    stops = np.sort(np.r_[log.breaks, log.t[log.clipped]])
    stopped = np.diff(np.searchsorted(stops, track.t, side="right")) > 0
    speed = np.linalg.norm(track.omega, axis=1)
    return stopped | (np.diff(track.t) * np.maximum(speed[:-1], speed[1:]) > 2 * np.pi)


def _trim(clean: np.ndarray, sustained: int, trim_start: bool, trim_end: bool) -> slice:
    """The part from the first `sustained` clean spans in a row to the last."""
    stretches = runs(clean)
    stretches = stretches[np.diff(stretches)[:, 0] >= min(sustained, len(clean))]
    if not len(stretches):
        return slice(0, 0)
    return slice(stretches[0, 0] if trim_start else 0, stretches[-1, 1] if trim_end else len(clean))


def _pieces(balance: Balance, open_: np.ndarray, in_free_fall: bool) -> list[tuple[int, int]]:
    """Ranges of spans, among those that are `open_`, that one inertia explains."""
    miss, size, noise = balance.unexplained(balance.consensus(open_))
    usable = open_ & balance.whole
    free = usable & (miss < TOLERANCE * size + 2.5 * noise)
    # Telemetry with rough time stamps misses by more than its noise wherever it moves.
    weights = balance.change * free
    if not weights.any():
        return []
    usual = np.quantile(miss, 0.75, weights=weights, method="inverted_cdf")
    misfit = miss / (TOLERANCE * size + 2.5 * max(noise, usual))

    pieces = []
    for first, last in runs(open_ & (misfit < _DISTURBED)):
        part = slice(first, last)
        dominant = (
            balance.change[part].sum() > balance.change.sum() / 2
            and last - first > len(miss) / 2
            and np.mean(misfit[part] < 1) > 0.8
        )
        if not dominant and balance.turn[part] @ free[part] < _LEAST_TURN / (1 + 3 * in_free_fall):
            continue
        level = np.quantile(miss[part], 0.5, weights=size[part] + noise, method="inverted_cdf")
        clean = free[part] & (miss[part] < 3 * max(level, noise))
        if not dominant:
            clean &= size[part] > 0.05 * np.quantile(size[part], 0.9)
        edges = (first > 0 or misfit[first] > 1, last < len(miss) or misfit[last - 1] > 1)
        kept = _trim(clean, 2 * balance.length + 1, *edges)
        part = slice(first + kept.start, first + kept.stop)
        if kept.stop > kept.start and (
            dominant or _convincing(balance, miss, free, part, in_free_fall)
        ):
            pieces.append((part.start, part.stop))
    return pieces


def _convincing(
    balance: Balance, miss: np.ndarray, free: np.ndarray, part: slice, in_free_fall: bool
) -> bool:
    """Whether a short stretch is free motion beyond doubt, and not a smooth turn of the hand."""
    if free[part].mean() < 0.7:
        return False
    if in_free_fall:
        return True
    unexplained = np.sum(miss[part] ** 2) - (part.stop - part.start) * balance.noise**2
    return bool(
        balance.turn[part].sum() >= _LEAST_TURN
        and np.sum(balance.change[part] ** 2) > 25 * unexplained
        and np.median(balance.change[part]) > 2 * balance.noise
    )


def find_windows(
    log: Log, wheel_vectors: Float[np.ndarray, "wheels 3"]
) -> list[tuple[float, float]]:
    """The start and end [s] of each stretch of usable motion in `log`.

    Raises:
        NoAnswerError: There is none.
    """
    track = make_track(log)
    if track is None or len(track) < FEWEST_SAMPLES:
        raise NoAnswerError(
            f"{log.name}: too few samples lie between clipped rates, pauses and gaps. "
            "Spin more slowly, or record without interruption."
        )
    if at_rest(track):
        raise NoAnswerError(
            f"{log.name}: the body is at rest, which leaves its whole inertia undetermined. "
            "Record it tumbling freely, or turning under a logged torque."
        )
    balance = Balance.of(track, wheel_vectors)
    length = balance.length

    def throughout(steps: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(steps, length).all(axis=1)

    open_ = throughout(~_barriers(log, track))
    pieces = []
    if log.accel is not None:
        weightless = open_ & throughout(falling(track, length)[:-1])
        if (weightless & balance.whole).sum() > FEWEST_SAMPLES:
            pieces = _pieces(balance, weightless, in_free_fall=True)
    if not pieces and (open_ & balance.whole).any():
        pieces = _pieces(balance, open_, in_free_fall=False)

    # A disturbance that barely shows in a span lies at its edge, so half a span is left out.
    margin = (length + 1) // 2
    windows = [
        (
            float(log.t[0] if first == 0 else track.t[first + margin]),
            float(log.t[-1] if last == len(open_) else track.t[last - 1 + length - margin]),
        )
        for first, last in pieces
    ]
    windows = [w for w in windows if np.diff(np.searchsorted(log.t, w))[0] >= FEWEST_SAMPLES]
    if not windows:
        clipped = " with unclipped rates" if log.clipped.any() else ""
        raise NoAnswerError(
            f"{log.name}: found no free motion{clipped}. Nowhere do the rates follow Euler's "
            "equation for a third of a turn, so the body seems to be held, supported or driven by "
            "torques that are not logged. Toss it with a tumble, name its torque or wheel "
            "columns, or give the flights with --window START:END."
        )
    return windows
