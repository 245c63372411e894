"""Measured against fitted phi, and what is left over in each channel."""

from html import escape

import numpy as np

from dotmpi.arrays import Array
from dotmpi.output.report import colours, markup
from dotmpi.output.report.axes import Axes, Key, legend, spread_labels
from dotmpi.output.report.drawing import Box, Drawing, Lines, Marks
from dotmpi.output.report.names import probe_of
from dotmpi.output.report.scales import Scale, signed
from dotmpi.output.result import Result

_WORST = 5
_AGREEMENT, _RESIDUALS = Box(76, 34, 290, 290), Box(446, 34, 540, 290)
_EQUAL = Lines([], colours.FRAME, 1.2)
_EXPECTED = Lines([], closed=True, fill=colours.PALE_BLUE, opacity=0.55)
_SET_ASIDE = Marks(np.zeros((0, 2)), colours.WHITE, 9, "square", colours.TARGET)


def section(result: Result) -> str:
    arrays, misfit, probe = result.arrays, result.fields["misfit"], probe_of(result)
    sigma = np.broadcast_to(arrays["sigma"], arrays["phi"].shape)
    scores = (arrays["phi"] - arrays["fitted"]) / np.where(sigma > 0, sigma, np.inf)
    worst = np.argsort(-np.abs(scores), kind="stable")[:_WORST]
    names = [probe.channel_name(row) for row in worst]
    caption = (
        f"Φ = ln(reference / measured), on {misfit['channels']:,} channels. The residual is "
        f"measured less fitted, {misfit['rms']:.2g} rms. σ is the noise that the fit assumed"
    )
    if misfit["noise"] == "estimated":
        caption += ", which was estimated from this residual."
    else:
        caption += f"; the residual is {misfit['over_noise']:.2f} times the stated noise."
        if np.median(sigma) > 1.2 * misfit["sigma"]:
            caption += " σ is larger than was stated, to allow for error in the model."
    separations = probe.separations()
    rows = [
        [
            escape(name) + " (set aside)" * int(row in arrays["outliers"]),
            f"{separations[row]:.1f}",
            *(signed(f"{values[row]:.5g}") for values in (arrays["phi"], arrays["fitted"])),
            signed(f"{sigma[row]:.2g}"),
            signed(f"{scores[row]:+.1f}"),
        ]
        for row, name in zip(worst, names)
    ]
    header = ["Worst channels", "separation (mm)", "measured Φ", "fitted Φ", "σ", "residual (σ)"]
    drawing = _draw(result, scores, worst, names)
    figure = markup.figure(drawing, "Measured against fitted Φ, and the residuals", caption)
    return markup.section("How well the model fits", figure + markup.table(header, rows))


def _draw(result: Result, scores: Array, worst: Array, names: list[str]) -> Drawing:
    arrays, count = result.arrays, len(scores)
    pairs = np.column_stack([arrays["fitted"], arrays["phi"]])
    phi = Scale.around(pairs, "fitted Φ")
    agreement = Axes(_AGREEMENT, phi, phi._replace(label="measured Φ"))
    reach = max(3.0, 1.15 * np.abs(scores).max())
    channels = Scale(-0.02 * count, 1.02 * count + 1, "channel")
    residuals = Axes(_RESIDUALS, channels, Scale(-reach, reach, "residual (σ)"))
    left = agreement.at(pairs)
    right = residuals.at(np.column_stack([np.arange(1, count + 1), scores]))

    band = Box(channels.start, -2, channels.end - channels.start, 4).corners()
    diagonal = agreement.at(np.array([[phi.start] * 2, [phi.end] * 2]))
    zero = residuals.at(np.array([[channels.start, 0], [channels.end, 0]]))
    drawing = Drawing(0)
    drawing.add(agreement.grid(), residuals.grid(), _EXPECTED._replace(lines=[residuals.at(band)]))
    drawing.add(_EQUAL._replace(lines=[diagonal, zero]))
    keys: list[Key] = [(_EQUAL, "perfect fit"), (_EXPECTED, "within 2 σ")]
    if len(aside := arrays["outliers"]):
        drawing.add(_SET_ASIDE._replace(points=np.vstack([left[aside], right[aside]])))
        keys.append((_SET_ASIDE, "set aside by the robust loss"))
    size = 5.5 if count <= 300 else 3.5 if count <= 3000 else 2.2
    for number, label in enumerate([f"{w:g} nm" for w in result.fields["wavelengths"]] or [""]):
        mine = arrays["channels"][:, 2] == number
        colour = colours.BANDS[number % len(colours.BANDS)]
        dots = Marks(np.vstack([left[mine], right[mine]]), colour, size, opacity=0.8)
        drawing.add(dots)
        keys.append((dots._replace(size=6), label or "channel"))
    marked = Marks(np.vstack([left[worst], right[worst]]), colours.TARGET, 6)
    drawing.add(marked, *spread_labels(right[worst], names, _RESIDUALS, colours.TARGET))
    drawing.add(*agreement.frame("Measured against fitted"), *residuals.frame("Residuals"))
    items, drawing.height = legend(
        [*keys, (marked, "worst channels")], _AGREEMENT.left, _AGREEMENT.bottom + 50, 990
    )
    drawing.add(*items)
    return drawing
