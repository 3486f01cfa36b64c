"""Values of the cortical parcels, painted on an inflated hemisphere."""

import logging
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor

from bids_msseg.atlas.parcels import parcel_table
from bids_msseg.derivatives.folder import SURFACE
from bids_msseg.reports import slices

logger = logging.getLogger(__name__)


def paint_surface(
    output_dir: Path, values: Mapping[str, float], stops: Sequence[str], unsure: Collection[str] = ()
) -> dict[str, Any] | None:
    """`values` are by parcel, without a side. A diverging scale is centred on zero. `unsure` parcels are striped."""
    known = {parcel.number: values.get(f"ctx-{parcel.name}", np.nan) for parcel in parcel_table()}
    known = {number: value for number, value in known.items() if np.isfinite(value)}
    if not known or not (output_dir / SURFACE).is_file():
        return None
    try:
        with Image.open(output_dir / SURFACE) as picture:
            parcels, light = np.moveaxis(np.asarray(picture), -1, 0)
    except (OSError, SyntaxError, ValueError):
        logger.warning(
            "%s is damaged, so no surface is drawn. The participant level writes it again.", output_dir / SURFACE
        )
        return None
    limit, signed = float(f"{max(map(abs, known.values())):.2g}") or 1.0, stops == slices.DIVERGING
    shares = np.array(list(known.values())) / limit
    colours = dict(zip(known, slices.scale_colours(stops, (shares + 1) / 2 if signed else shares), strict=True))
    plain, striped = np.full((2, 256, 3), 200.0)
    for parcel in (parcel for parcel in parcel_table() if parcel.number in known):
        colour = colours[parcel.number]
        plain[parcel.number] = ImageColor.getrgb(colour)
        striped[parcel.number] = ImageColor.getrgb(
            slices.stripe_colour(colour) if f"ctx-{parcel.name}" in unsure else colour
        )
    painted = np.where(slices.stripes(parcels.shape)[..., None], striped[parcels], plain[parcels])
    painted[slices.edges(parcels)] *= 0.7
    rgb = np.where(light[..., None] > 0, painted * light[..., None] / 255, 255).astype(np.uint8)
    return {
        "picture": slices.colour_picture(rgb),
        "limit": limit,
        "stops": stops,
        "signed": signed,
        "size": light.shape[::-1],
    }
