"""What a report's words mean, for a reader who has not seen the manual."""

from typing import NamedTuple

from ..layers import LayeredResult, LayerKind


class Term(NamedTuple):
    word: str
    meaning: str


# By the name of the layer that each explains. A report lists those that it has.
_TERMS = {
    "abundances": Term(
        "Abundance",
        "The fraction of a pixel's area that a material covers. A pixel's abundances add up to 1. The spectrum of a "
        "pure material is called an endmember.",
    ),
    "shares": Term(
        "Share of light",
        "The fraction of a pixel's brightness that comes from a material. A dark material, such as water, has less "
        "of the light than of the area.",
    ),
    "class_abundances": Term("Class", "A group of the library's materials. Its fraction is the sum of theirs."),
    "probability": Term(
        "P, another bounce",
        "The probability that light, having struck one surface, strikes another before it leaves. It is 0 on flat "
        "ground, and higher in canopies and streets. Shadow raises it too.",
    ),
    "illumination": Term("Illumination", "How brightly a pixel is lit, where 1 is as bright as the endmembers."),
    "shade": Term(
        "Shade",
        "The share of the sun's direct light that a pixel lacks: 0 on open, flat ground, and 1 where only the sky "
        "lights it. It is negative on a slope that faces the sun.",
    ),
    "absorption_position": Term(
        "Absorption",
        "The wavelength at which a pixel's spectrum dips furthest below its continuum, the smooth curve that rests on "
        "it. Its depth is that dip, as a share of the continuum.",
    ),
    "b": Term("b, the bend", "How far the pixel's spectrum curves away from a plain blend, which has 0."),
    "gamma": Term("γ", "How much light bounces between two materials, from 0 to 1."),
    "rmse": Term(
        "RMSE",
        "The root-mean-square error: how far the fitted spectrum is from the measured one in a typical band, in "
        "reflectance. A low RMSE shows a close fit. It does not prove that the fractions are right.",
    ),
    "unexplained": Term(
        "Unexplained",
        "A pixel whose RMSE, beyond the noise, is over a fifth of its brightness. It may hold a material that the "
        "endmembers lack, so its fractions should not be trusted.",
    ),
    "scattering": Term("Significant scattering", "Where P is larger than noise alone would make it."),
}
_UNCLASSIFIED = Term(
    "Unclassified",
    "No mineral is named here: the pixel's absorptions are too faint to tell from the noise, or the chosen minerals "
    "account for less than half of them. It may be bare of such minerals, covered by plants, or of one that the "
    "library lacks.",
)
_OPTICAL_STRENGTH = Term(
    "Abundance",
    "How strong a mineral's absorption features are, as a share of those of its pure sample. It is not a share of the "
    "mass or of the area. What is left of 1 is featureless.",
)


def glossary(layered: LayeredResult) -> dict[str, Term]:
    drawn = [layer for layer in layered.layers.values() if layer.role is not LayerKind.UNDRAWN]
    terms = {layer.name: _TERMS[layer.name] for layer in drawn if layer.name in _TERMS}
    if "continuum" in layered.maps:
        terms["abundances"] = _OPTICAL_STRENGTH
        terms["unclassified"] = _UNCLASSIFIED
    if any(layer.role is LayerKind.INTERVAL for layer in drawn):
        level = f"{100 * layered.manifest.confidence:g}%"
        meaning = f"The range that should hold the true value in {level} of pixels. {what_errors_cover(layered)}"
        terms["interval"] = Term(f"{level} interval", meaning)
    return terms


def what_errors_cover(layered: LayeredResult) -> str:
    """It holds for the standard error and for the interval alike."""
    if layered.manifest.kind == "classes":
        return "It includes the variety of the library's spectra within each class, and how unlike the scene they are."
    if layered.manifest.is_calibrated:
        return "It includes the calibration's own error, but not ground or samples unlike those that it learned from."
    if layered.inferred.physics:
        return "It covers the noise, and how far the mixing models disagree. It leaves out a missing material."
    return (
        "It covers the noise, and the error of learned spectra. It leaves out a wrong model, a missing material, "
        "errors in given spectra and variation within a material, which are often larger in real scenes."
    )
