"""The names and attributes of a product's variables (CF 1.11)."""

from collections.abc import Mapping
from typing import Any

from spatial_core.errors import InputError
from spatial_core.problem import ICE_FRACTION, QUANTILES

# Raise it only for a change that an older reader would misread; additions do not count.
FORMAT_VERSION = 1

MAPS = ("posterior_mean", "posterior_sd", "noise_sd")
VARIABLES = (*MAPS, "n_obs", "mask")
_DIURNAL_RANGE = {
    "range_mean": "posterior mean of the",
    "range_sd": "posterior standard deviation of the",
    "range_noise_sd": "standard deviation of a typical new observation's error in the",
    "range_median": "posterior median of the",
    "range_q025": "posterior 2.5% quantile of the",
    "range_q975": "posterior 97.5% quantile of the",
}
# The maps that only some options make.
EXTRAS = (*QUANTILES, "outlier_probability", *_DIURNAL_RANGE, ICE_FRACTION)
DERIVED = (
    "anomaly",
    "gradient",
    "gradient_sd",
)  # Made on request from a product, and never stored.
POSTERIOR_DRAWS = "posterior_draws"
GRID_MAPPING = "spatial_ref"
GDAL_CRS = "proj:wkt2"  # The attribute of a Zarr array in which GDAL looks for its CRS.
DIAGNOSTICS, DRAWS, CARRIED = GROUPS = "diagnostics", "draws", "carried"

# In a cube of many products, this attribute stands in for their provenance.
PROVENANCE_SUMMARY = "provenance_summary"

# Where a recipe has a window, this attribute says whether its later days had arrived.
STAGE = "analysis_stage"
NEAR_REAL_TIME, FINAL = "near-real-time", "final"

# Where a recipe has thresholds, this attribute says whether the day met them.
QUALITY = "quality_status"

OBSERVATION_MEAN = "observation_mean"  # A variable of the diagnostics group.
OFFSET_SOURCE, OFFSET_NAME = "offset_source", "offset_name"  # A dimension of it, and its labels.

OUTSIDE, OBSERVED, FILLED = 0, 1, 2  # The values of `mask`.

_STANDARD_NAMES = {
    "sst": "sea_surface_temperature",
    "lst": "surface_temperature",
    "chlor_a": "mass_concentration_of_chlorophyll_a_in_sea_water",
}
_SUBJECTS = {
    "sst": "sea surface temperature",
    "lst": "land surface temperature",
    "chlor_a": "chlorophyll-a concentration",
}
_TEMPERATURE_UNITS = {"k", "kelvin", "degc", "degree_c", "degrees_c", "celsius", "degree_celsius"}


def subject(quantity: str, variable: str) -> str:
    """Name the mapped quantity in words, such as "sea surface temperature", for titles."""
    return _SUBJECTS.get(_quantity_key(quantity, variable), variable)


def _quantity_key(quantity: str, variable: str) -> str:
    return variable if variable == "chlor_a" else quantity


def variable_attributes(quantity: str, variable: str, units: str) -> dict[str, dict[str, Any]]:
    name = subject(quantity, variable)
    mean: dict[str, Any] = {
        "long_name": f"posterior mean of {name}",
        "comment": "The noise-free field at the cell centre.",
        "ancillary_variables": "posterior_sd noise_sd n_obs mask",
        "coverage_content_type": "modelResult",
    }
    sd = {
        "long_name": f"posterior standard deviation of {name}",
        "comment": "Uncertainty of the noise-free field. It leaves out observation noise.",
        "coverage_content_type": "qualityInformation",
    }
    noise = {
        "long_name": "standard deviation of a typical new observation's error",
        "comment": "hypot(posterior_sd, noise_sd) is the predictive SD of a withheld pixel.",
        "coverage_content_type": "qualityInformation",
    }
    if units:
        mean["units"] = sd["units"] = noise["units"] = units
    quantity = _quantity_key(quantity, variable)
    if quantity in _STANDARD_NAMES:
        mean["standard_name"] = _STANDARD_NAMES[quantity]
        sd["standard_name"] = f"{_STANDARD_NAMES[quantity]} standard_error"
    if units.lower() in _TEMPERATURE_UNITS:
        mean["units_metadata"] = "temperature: on_scale"
        sd["units_metadata"] = noise["units_metadata"] = "temperature: difference"
    return {
        "posterior_mean": mean,
        "posterior_sd": sd,
        "noise_sd": noise,
        "n_obs": {
            "long_name": "observations used in the cell",
            "standard_name": "number_of_observations",
            "units": "1",
            "coverage_content_type": "auxiliaryInformation",
        },
        "mask": {
            "long_name": "whether the cell was estimated, and whether it was observed",
            "standard_name": "status_flag",
            "flag_values": [OUTSIDE, OBSERVED, FILLED],
            "flag_meanings": "outside_domain observed filled",
            "coverage_content_type": "qualityInformation",
        },
        OBSERVATION_MEAN: {
            "long_name": "mean of the cell's screened observations",
            **({"units": units} if units else {}),
        },
        **_extra_attributes(name, mean, noise),
    }


def _extra_attributes(
    name: str, mean: Mapping[str, Any], noise: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    level = {key: text for key, text in mean.items() if key != "ancillary_variables"}
    difference = {key: text for key, text in noise.items() if key.startswith("units")}
    described = {
        "outlier_probability": {
            "long_name": "probability of an outlier",
            "comment": "The largest among the cell's observations, or 0 if it has none.",
            "units": "1",
            "coverage_content_type": "qualityInformation",
        },
        ICE_FRACTION: {
            "long_name": "sea ice area fraction",
            "standard_name": "sea_ice_area_fraction",
            "comment": (
                "An input, not an estimate. From flags, it is the share of the pixels flagged. "
                "Missing where nothing reported it."
            ),
            "units": "1",
            "coverage_content_type": "auxiliaryInformation",
        },
    }
    for key, share in QUANTILES.items():
        which = "median" if share == 0.5 else f"{100 * share:g}% quantile"
        described[key] = level | {"long_name": f"posterior {which} of {name}"}
    for key, words in _DIURNAL_RANGE.items():
        described[key] = difference | {
            "long_name": f"{words} diurnal range",
            "comment": "The range is the day's maximum less its minimum.",
            "coverage_content_type": "qualityInformation" if key.endswith("sd") else "modelResult",
        }
    return described


def derived_attributes(mean: Mapping[Any, Any], length: str) -> dict[str, dict[str, Any]]:
    """Describe the derived maps, given the attributes of the mean and the unit of length."""
    name, units = (
        str(mean.get("long_name", "")).removeprefix("posterior mean of "),
        mean.get("units"),
    )
    shared = {key: mean[key] for key in ("grid_mapping", GDAL_CRS) if key in mean}
    if "units_metadata" in mean:
        shared["units_metadata"] = "temperature: difference"
    slope = shared | ({"units": f"{units or ''} {length}-1".strip()} if length else {})
    return {
        "anomaly": {
            "long_name": f"anomaly of {name}",
            "comment": "The posterior mean less a climatology, which is taken to be exact.",
            "ancillary_variables": "posterior_sd",
            "coverage_content_type": "modelResult",
            **shared,
            **({"units": units} if units else {}),
        },
        "gradient": {
            "long_name": f"posterior mean of the size of the gradient of {name}",
            "comment": "By central differences of each joint draw. Read it with gradient_sd.",
            "ancillary_variables": "gradient_sd",
            "coverage_content_type": "modelResult",
            **slope,
        },
        "gradient_sd": {
            "long_name": f"posterior standard deviation of the size of the gradient of {name}",
            "coverage_content_type": "qualityInformation",
            **slope,
        },
    }


def check_format(attributes: Mapping[str, Any], location: str) -> None:
    """Refuse a store that is not a product, or that a later version wrote."""
    version = attributes.get("format_version")
    if not isinstance(version, int) or "provenance" not in attributes:
        raise InputError(f"{location} is not a spatial-core product. Move it out of the way.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} has product format {version}, and this spatial-core knows formats up to "
            f"{FORMAT_VERSION}. Upgrade spatial-core."
        )
