"""Figures that show whether the model suits a scan: alignment, bias field and intensity distributions."""

import nibabel as nib
import numpy as np
from jaxtyping import Float
from markupsafe import Markup
from PIL import Image

from bids_msseg.atlas.labels import LESION, labels_of
from bids_msseg.reports import shapes, svg
from bids_msseg.reports.charts import Axis, Chart
from bids_msseg.reports.slices import (
    AXIAL,
    DIVERGING,
    PLANES,
    Frame,
    cut,
    grey_strip,
    heat_picture,
    is_intracranial,
    outline_strip,
)
from bids_msseg.reports.viewer import Backdrop
from bids_msseg.saved_fit import Parameters

_CLASS_NAMES = {
    "white": "White matter",
    "gray": "Grey matter",
    "csf": "CSF",
    "soft": "Soft tissue",
    "white_csf": "White matter with CSF",
    "gray_csf": "Grey matter with CSF",
}
_OUTLINE = ("#ffd60a", "#ffd60a", "#301400")
# The field is smooth, and a lattice of one size is compiled once for all scans.
_FIELD_POINTS = 32


def draw_alignment(frame: Frame, contrasts: dict[str, Backdrop]) -> dict[str, list[dict]]:
    """The same white-matter outline on every contrast. It can fit them all only if they are aligned."""
    centre = frame.centre_of(labels_of("Thalamus")[:1])
    white = [LESION, *labels_of("Cerebral-White-Matter", "Cerebellum-White-Matter", "Brain-Stem", "VentralDC")]
    rows: dict[str, list[dict]] = {name: [] for name in contrasts}
    for plane in PLANES:
        size, index = frame.size_mm(plane), centre[plane.axis]
        outline = outline_strip([np.isin(cut(frame.labels, plane, index), white)], size, _OUTLINE)
        for name, contrast in contrasts.items():
            grey = grey_strip([cut(contrast.voxels, plane, index)], size, contrast.white)
            rows[name].append({"plane": plane, "size": size, "pictures": [grey, outline], "caption": name})
    return rows


def draw_bias(
    frame: Frame, contrasts: dict[str, Backdrop], fit: Parameters, to_atlas: Float[np.ndarray, "4 4"]
) -> dict[str, dict]:
    """For each contrast, an axial slice before and after correction, and the field between them."""
    from bids_msseg.model import bias

    index, size = frame.centre_of(labels_of("Lateral-Ventricle"))[AXIAL.axis], frame.size_mm(AXIAL)
    inside = is_intracranial(cut(frame.labels, AXIAL, index))
    cells = (np.arange(_FIELD_POINTS) + 0.5) / _FIELD_POINTS
    lattice = np.meshgrid(*(cells * count - 0.5 for count in frame.labels.shape[:2]), [index], indexing="ij")
    voxels = np.stack(lattice, axis=-1).reshape(-1, 3)
    points = nib.affines.apply_affine(to_atlas @ frame.affine, voxels)
    fields = np.exp(bias.evaluate(fit.bias_coefficients, points.T)).reshape(-1, _FIELD_POINTS, _FIELD_POINTS, 1)
    figures = {}
    for name, volume in zip(fit.contrasts.tolist(), fields, strict=True):
        after, coarse = cut(contrasts[name].voxels, AXIAL, index), cut(volume, AXIAL, 0).astype(np.float32)
        field = np.asarray(Image.fromarray(coarse).resize(after.shape[::-1], Image.Resampling.BILINEAR))
        field = field / (np.median(field[inside]) if inside.any() else 1)
        limit = max(0.1, np.ceil(20 * np.abs(field[inside] - 1).max(initial=0)) / 20)
        pictures = {
            f"{name} as acquired": grey_strip([after * field], size, contrasts[name].white),
            "field": heat_picture(np.where(inside, 0.5 + (field - 1) / (2 * limit), np.nan), DIVERGING),
            "corrected": grey_strip([after], size, contrasts[name].white),
        }
        tiles = [{"plane": AXIAL, "size": size, "pictures": [uri], "caption": title} for title, uri in pictures.items()]
        figures[name] = {"tiles": tiles, "limit_percent": 100 * limit}
    return figures


def draw_histograms(contrasts: dict[str, Backdrop], fit: Parameters) -> tuple[list[Markup], list[Markup]]:
    """A chart for each contrast, and the entries of their legend."""
    shares = fit.gaussian_mm3 / max(fit.gaussian_mm3.sum(), 1e-9)
    classes = {
        _CLASS_NAMES.get(name, name.capitalize()): fit.gaussian_class == number
        for number, name in enumerate(fit.class_names.tolist())
        if name not in ("background", "soft") and number in fit.gaussian_class
    }
    charts = []
    for at, name in enumerate(fit.contrasts.tolist()):
        if contrasts[name].sample.size:
            gaussians = (shares, fit.means[:, at], fit.covariances[:, at, at])
            charts.append(_histogram(name, contrasts[name], gaussians, list(classes.values())))
    styles = {"Sum": {"colour": shapes.INK}} | {name: _class_style(series) for series, name in enumerate(classes)}
    samples = {name: shapes.segment(0, 5, 26, 5, width=2)._replace(**style) for name, style in styles.items()}
    return charts, [svg.as_svg(shapes.Drawing(name, 26, 10, [line])) + name for name, line in samples.items()]


def _class_style(series: int) -> dict:
    return {"colour": shapes.colour(series), "dash": shapes.DASHES[series % len(shapes.DASHES)]}


def _histogram(name: str, contrast: Backdrop, gaussians: tuple[np.ndarray, ...], classes: list[np.ndarray]) -> Markup:
    top = contrast.white
    counts, bounds = np.histogram(contrast.sample, 90, (0, top))
    observed = counts / (contrast.sample.size * bounds[1])
    x = np.linspace(0, top, 241)[1:]
    densities = _log_normal(x[:, None], *gaussians)
    ceiling = 1.08 * max(observed.max(), np.percentile(densities.sum(axis=1), 99))
    across = Axis(0, top, Axis.around([0.07 * top, 0.93 * top]).ticks, "Corrected intensity")
    chart = Chart(name, across, Axis(0, ceiling, {}, "Share of voxels"), 440, 240)
    chart.line(np.repeat(bounds, 2), [0, *np.repeat(observed, 2), 0], "none", fill="#d5dce3")
    chart.line(x, densities.sum(axis=1).clip(max=ceiling))
    for series, members in enumerate(classes):
        chart.line(x, densities[:, members].sum(axis=1).clip(max=ceiling), **_class_style(series))
    return svg.as_svg(chart.drawing())


def _log_normal(
    x: Float[np.ndarray, "n 1"],
    shares: Float[np.ndarray, " g"],
    means: Float[np.ndarray, " g"],
    variances: Float[np.ndarray, " g"],
) -> Float[np.ndarray, "n g"]:
    """The model's Gaussians are of log intensity; these are their densities over intensity itself."""
    return shares * np.exp(-0.5 * (np.log(x) - means) ** 2 / variances) / (x * np.sqrt(2 * np.pi * variances))
