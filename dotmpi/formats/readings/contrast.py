"""A reference and a measurement from recordings: two files, two windows or a stimulus."""

from dataclasses import replace

import numpy as np

from dotmpi.arrays import Array
from dotmpi.errors import InputError
from dotmpi.formats.data_options import DataOptions
from dotmpi.formats.readings.averaging import error_across_trials, standard_error
from dotmpi.formats.readings.channels import Channels, listing, quoted
from dotmpi.formats.readings.pairing import with_reference_file
from dotmpi.formats.readings.recording import Recording

Window = tuple[float, float]

_BASELINE: Window = (-5.0, 0.0)  # s from an onset
_RESPONSE_DELAY = 4.0  # s by which blood flow follows a stimulus
_SHORTEST_RESPONSE = 5.0  # s
_ENOUGH_TRIALS = 5
_CLIPPED_SHARE = 0.05  # of a window's samples, at the highest value of the whole recording
_STUCK = "constant, so stuck or saturated"


def contrast(
    recording: Recording,
    reference: Recording | None,
    options: DataOptions,
    doubts: tuple[str, ...],
) -> Channels:
    """`doubts` about the unit of length go with the advice for a user who selected nothing."""
    path = recording.channels.path
    if options.condition is not None and reference is not None:
        raise InputError(f"{path}: set data.condition or data.reference, not both")
    with np.errstate(all="ignore"):  # faulty channels give NaN, and are dropped by name later
        if options.condition is not None:
            channels = _by_condition(recording, options.condition, options)
        elif reference is not None:
            channels = with_reference_file(
                _in_window(recording, options.window, "window", options),
                _in_window(reference, options.reference_window, "reference_window", options),
                independent_noise=True,
            )
        elif options.window is not None and options.reference_window is not None:
            _refuse_overlap(recording, options.window, options.reference_window)
            channels = _compare(
                _in_window(recording, options.window, "window", options),
                _in_window(recording, options.reference_window, "reference_window", options),
            )
        else:
            raise InputError("\n".join((_how_to_select(recording), *doubts)))
    return _with_noise_settled(channels, options)


def _in_window(
    recording: Recording, window: Window | None, key: str, options: DataOptions
) -> Channels:
    if window is None:
        return _average(recording, slice(None), options.saturation)
    samples = _samples(recording, window)
    if samples is None:
        raise InputError(
            f"{recording.channels.path}: data.{key}, {_span(window)}, must lie within the "
            f"recording and hold a sample; there are {_extent(recording)}"
        )
    return _average(recording, samples, options.saturation)


def _samples(recording: Recording, window: Window) -> slice | None:
    """The samples from the window's start up to its end, if the recording covers it."""
    time = recording.time
    slack = max(0.5, 1.5 * (time[-1] - time[0]) / max(1, len(time) - 1))  # for round figures
    first, stop = np.searchsorted(time, window)
    covered = time[0] - slack <= window[0] and window[1] <= time[-1] + slack
    return slice(first, stop) if covered and stop > first else None


def _average(recording: Recording, samples: slice, saturation: float | None) -> Channels:
    """Each channel's mean as `measured`, and the standard error of its logarithm as `sigma`."""
    series = recording.intensity[samples]
    mean = series.mean(axis=0)
    varying = series.max(axis=0) > series.min(axis=0)
    at_ceiling = (series == recording.ceiling).sum(axis=0)
    saturated = varying & (at_ceiling >= max(3, _CLIPPED_SHARE * len(series)))
    if saturation is not None:
        saturated |= (series >= saturation).any(axis=0)
    faults = {}
    for fault, affected in (
        ("saturated", saturated),
        ("dead", (series <= 0).any(axis=0)),
        ("empty or not finite", ~np.isfinite(series).all(axis=0)),
    ):
        faults.update(dict.fromkeys(np.flatnonzero(affected).tolist(), fault))
    sigma = standard_error(series / mean) * varying  # exactly 0, not rounding, if constant
    channels = recording.channels
    if (sigma > 0).any():  # else the recording is simulated without noise
        faults = dict.fromkeys(np.flatnonzero(sigma == 0).tolist(), _STUCK) | faults
    return replace(channels, measured=mean, sigma=sigma, faults=faults | channels.faults)


def _compare(measurement: Channels, reference: Channels) -> Channels:
    assert measurement.sigma is not None and reference.sigma is not None
    return replace(
        measurement,
        reference=reference.measured,
        sigma=np.hypot(measurement.sigma, reference.sigma),
        faults=reference.faults | measurement.faults,
    )


def _by_condition(recording: Recording, condition: str, options: DataOptions) -> Channels:
    path = recording.channels.path
    events = _events(recording, condition)
    duration = max(float(np.median(events[:, 1])), _SHORTEST_RESPONSE)
    window = options.window or (_RESPONSE_DELAY, _RESPONSE_DELAY + duration)
    baseline = options.reference_window or _BASELINE
    _refuse_overlap(recording, window, baseline)
    windows = f"data.window, {_span(window)}, and data.reference_window, {_span(baseline)}"
    trials, outside = [], []
    for onset in events[:, 0]:
        parts = [_samples(recording, (onset + a, onset + b)) for a, b in (window, baseline)]
        if None in parts:
            outside.append(f"{onset:.5g} s")
        else:
            trials.append(
                _compare(*(_average(recording, p, options.saturation) for p in parts if p))
            )
    if not trials:
        raise InputError(
            f"{path}: no trial of condition {quoted(condition)} has samples throughout {windows}, "
            f"counted from its onset ({listing(outside)}); there are {_extent(recording)}. "
            "Set those two keys to fit"
        )

    notes = []
    if options.window is None or options.reference_window is None:
        notes.append(f"compared {windows}, counted from each onset")
    if outside:
        notes.append(f"left out trials that the recording does not cover, at {listing(outside)}")
    if len(trials) == 1:
        notes.append("with one trial, sigma omits the variation between trials")
    elif len(trials) < _ENOUGH_TRIALS:
        notes.append(f"with only {len(trials)} trials, sigma is rough")
    notice = (f"{path}, condition {quoted(condition)}: {'; '.join(notes)}",) if notes else ()
    before = np.log(np.array([trial.reference for trial in trials]))
    during = np.log(np.array([trial.measured for trial in trials]))
    return replace(
        recording.channels,
        reference=np.exp(before.mean(axis=0)),
        measured=np.exp(during.mean(axis=0)),
        sigma=error_across_trials(before - during, np.array([trial.sigma for trial in trials])),
        faults={channel: fault for trial in trials for channel, fault in trial.faults.items()},
        warnings=recording.channels.warnings + notice,
    )


def _events(recording: Recording, condition: str) -> Array:
    def loosely(name: str) -> str:
        return name.strip().casefold().removesuffix(".0")  # some writers name trigger 1 "1.0"

    similar = [name for name in recording.conditions if loosely(name) == loosely(condition)]
    if condition not in recording.conditions and len(similar) != 1:
        raise InputError(
            f"{recording.channels.path}: data.condition is {quoted(condition)}, "
            f"but the recording has {_conditions(recording)}"
        )
    return recording.conditions[condition if condition in recording.conditions else similar[0]]


def _with_noise_settled(channels: Channels, options: DataOptions) -> Channels:
    """Leaves sigma to data.sigma where the samples are too few or free of noise."""
    assert channels.sigma is not None
    sigma = np.where(channels.sigma > 0, channels.sigma, np.nan)
    warnings = channels.warnings
    if np.isnan(sigma).all() and options.sigma is None:
        warnings += (
            f"{channels.path}: the samples are too few or too steady to show their noise; "
            "set data.sigma",
        )
    return replace(channels, sigma=sigma, warnings=warnings)


def _refuse_overlap(recording: Recording, window: Window, baseline: Window) -> None:
    if window[0] < baseline[1] and baseline[0] < window[1]:
        raise InputError(
            f"{recording.channels.path}: data.window, {_span(window)}, overlaps "
            f"data.reference_window, {_span(baseline)}; they must not share samples"
        )


def _how_to_select(recording: Recording) -> str:
    probe = recording.channels.probe
    ways = [
        "data.window and data.reference_window, each [start, end] in seconds",
        "data.reference, a second recording made without the target",
    ]
    if recording.conditions:
        ways.insert(0, f'data.condition, such as "{next(iter(recording.conditions))}"')
    return (
        f"{recording.channels.path}: a recording of {len(probe.channels)} channels at "
        f"{', '.join(f'{wavelength:g}' for wavelength in probe.wavelengths)} nm, with "
        f"{_extent(recording)}, and {_conditions(recording)}. "
        f"Say what to compare by setting {'; or '.join(ways)}"
    )


def _conditions(recording: Recording) -> str:
    described = [
        f"{quoted(name)} ({len(events)} trial{'s' if len(events) > 1 else ''})"
        for name, events in recording.conditions.items()
    ]
    return f"the conditions {', '.join(described)}" if described else "no stimulus conditions"


def _extent(recording: Recording) -> str:
    return f"{len(recording.time)} samples from {_span((recording.time[0], recording.time[-1]))}"


def _span(window: Window) -> str:
    return f"{round(window[0], 2):.12g} to {round(window[1], 2):.12g} s"
