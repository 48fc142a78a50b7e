"""The table of the archives' products: their names, bands, encodings and masks.

The manual's page on the command line names the document behind each entry.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from xrlattice.cli.codes import Codes


class Encoding(NamedTuple):
    """A stored value times the `scale`, plus the `offset`, is the physical one."""

    scale: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        sign = "-" if self.offset < 0 else "+"
        return f"{self.scale:g} * value" + f" {sign} {abs(self.offset):g}" * bool(self.offset)


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """A `Product` is one entry of the table. All its texts but the `title` are regular expressions.

    One of the `scenes` matches the part of a name that all the files of a scene share. Its
    groups are the `sensor`, the `day` or `doy`, the `clock` and the `tile`. What the pattern leaves
    of the name says which layer the file holds, unless the group `layer` does.
    """

    title: str
    scenes: tuple[str, ...]
    bands: Mapping[str, Mapping[str, str]]
    """For each sensor, the common name of each band's number."""
    encodings: Mapping[str, Encoding]
    """The first key that is found in a file's name gives its encoding."""
    nodata: float
    masks: Mapping[str, Codes]
    """The masks by the names of their layers, the best first."""
    auxiliary: str
    """The layers beside the bands: angles, aerosols, previews and their like."""
    layers: str = "(?!)"
    """The bands that have names and no numbers."""
    renames: bool = False
    """Whether the bands of files with unchanged names take their common names in the output."""


def _numbered(names: str) -> dict[str, str]:
    return {str(number): name for number, name in enumerate(names.split(), 1)}


_TM = _numbered("blue green red nir swir1 tir1 swir2 pan")
_OLI = _numbered("coastal blue green red nir swir1 swir2 pan cirrus tir1 tir2")
_MSI = _numbered(
    "coastal blue green red red_edge1 red_edge2 red_edge3 nir water_vapour cirrus swir1 swir2"
) | {"8A": "nir_narrow"}
# In HLS it is B8A that has been adjusted to Landsat's near infrared.
_HLS_MSI = _MSI | {"8": "nir_broad", "8A": "nir"}

_DAY, _DOY = r"(?P<day>(?:19|20)\d{6})", r"(?P<doy>(?:19|20)\d{5})"
_DASHED_DAY, _CLOCK, _MGRS = r"(?P<day>\d{4}-\d\d-\d\d)", r"(?P<clock>\d{6})", r"\d\d[A-Z]{3}"
_APPEEARS = (
    rf"_+(?P<layer>\w+?)_(?:doy{_DOY}|{_DAY})(?:T?{_CLOCK})?_(?P<tile>aid\d{{4}}(?:_\d+[NS])?)"
)
_REFLECTANCE = Encoding(1e-4)

SENTINEL_2 = Product(
    "Sentinel-2",
    (
        rf"S2[A-D]_MSIL(?:2A|1C)_{_DAY}T{_CLOCK}_(?P<tile>(?:N\d{{4}}_)?R\d{{3}}_T{_MGRS}"
        r"(?:_\d{8}T\d{6})?)",
        rf"(?P<tile>T{_MGRS})_{_DAY}T{_CLOCK}",
        rf"S2[A-D]_(?P<tile>\d?\d[A-Z]{{3}})_{_DAY}_(?P<version>\d+)_L(?:2A|1C)",  # Earth Search
        rf"{_DAY}T{_CLOCK}_(?P<tile>\d{{8}}T\d{{6}}_T{_MGRS})",  # Earth Engine
    ),
    {"": _MSI},
    # The offset depends on the processing baseline, which `encodings` finds out.
    {r"(?<![a-z0-9])B\d": Encoding(1e-4, math.nan)},
    0,
    # The clear classes are vegetation, bare ground, water and unclassified.
    {"SCL": Codes(clear=(4, 5, 6, 7), fill=0)},
    "AOT|WVP|TCI|PVI|MSK|CLD|SNW|QA[126]0|visual|preview|thumbnail",
)
_LANDSAT_SENSOR = r"(?P<sensor>L[COTE]0[4-9])"
LANDSAT = Product(
    "Landsat",
    (
        rf"{_LANDSAT_SENSOR}_(?:L[12][A-Z]{{2}}_)?(?P<tile>(?:[A-Z]{{2}}_)?\d{{6}})_{_DAY}"
        r"(?P<version>_\d{8}_0\d)?",
        rf"(?P<sensor>L[COTE][4-9])(?P<tile>\d{{6}}){_DOY}[A-Z]{{3}}\d\d",
        _LANDSAT_SENSOR,
    ),
    {"[89]": _OLI, "[4-7]": _TM},
    {
        r"_01_.*sr_band": _REFLECTANCE,  # Collection 1
        "ST_B": Encoding(0.00341802, 149.0),
        r"SR_B\d|L2S[PR]": Encoding(2.75e-5, -0.2),
    },
    0,
    # The bits mark fill, dilated cloud, cirrus, cloud and shadow.
    {"QA_PIXEL": Codes(cloud_bits=(0, 1, 2, 3, 4), fill=1)},
    "S[ZA]A|V[ZA]A|QA_RADSAT|QA_AEROSOL|CLOUD_QA|ATMOS_OPACITY|QA_LINEAGE|thumb"
    "|ST_(?:QA|TRAD|URAD|DRAD|ATRAN|EMIS|EMSD|CDIST)",
    renames=True,
)
HLS = Product(
    "HLS",
    (
        rf"HLS(?:-VI)?[._](?P<sensor>[LS]30)[._](?P<tile>T{_MGRS})[._]{_DOY}(?:T{_CLOCK})?",
        rf"HLS(?P<sensor>[LS]30)(?:_VI)?\.\d{{3}}{_APPEEARS}",
        r"HLS[._]?(?P<sensor>[LS]30)",
    ),
    {"L30": _OLI, "S30": _HLS_MSI},
    {r"L30.*B1[01]": Encoding(0.01), "": _REFLECTANCE},
    -9999,
    # The bits mark cloud, cells beside cloud or shadow, and shadow.
    {"Fmask": Codes(cloud_bits=(1, 2, 3), fill=255)},
    "S[ZA]A|V[ZA]A",
    renames=True,
)


def _modis_scenes(product: str) -> tuple[str, ...]:
    start = rf"(?P<sensor>M[OY]D){product}"
    return (
        rf"{start}\.\d{{3}}{_APPEEARS}",
        rf"{start}[._]A{_DOY}(?:[._](?P<tile>h\d\dv\d\d))?(?:[._]0\d\d[._]\d{{13}})?",
        start,
    )


MODIS_VEGETATION = Product(
    "MODIS vegetation indices",
    _modis_scenes("13[AQC][1-3]"),
    {},
    {"": _REFLECTANCE},
    -3000,
    {
        # These are good and marginal cells. The others have snow or cloud.
        "pixel[_ ]reliability|SummaryQA": Codes(clear=(0, 1), fill=-1),
        # The bits mark cloudy or not produced, mixed cloud, snow and shadow.
        "VI[_ ]Quality|DetailedQA": Codes(cloud_bits=(1, 10, 14, 15), fill=65535),
    },
    "angle|composite[_ ]day|DayOfYear",
    "NDVI|EVI|(?:red|NIR|blue|MIR)[_ ]reflectance",
)
MODIS_TEMPERATURE = Product(
    "MODIS land temperature",
    _modis_scenes("11[ABC][1-3]"),
    {},
    {"LST": Encoding(0.02)},
    0,
    # The bit marks a temperature that was not produced.
    {f"QC_{part}": Codes(cloud_bits=(1,), only_for=part) for part in ("Day", "Night")},
    r"view_(?:time|angl)|Emis_\d\d|Clear_(?:day|night|sky)",
    "LST_Day|LST_Night",
)
PLANET = Product(
    "PlanetScope",
    (
        rf"{_DAY}_{_CLOCK}_(?P<tile>(?:\d\d?_)?[0-9a-f]{{4}})_[13]B",
        rf"(?P<tile>\d{{5,8}}_\d{{6,7}})_{_DASHED_DAY}_(?P<version>[0-9a-f]{{4}})",
    ),
    {},
    {"_SR": _REFLECTANCE},
    0,
    {"udm2": Codes(clear=(1,), fill_band=7)},
    "udm|Visual",
)
DEA = Product(
    "Digital Earth Australia",
    (
        r"ga_(?P<sensor>ls[5-9][tec]|s2[a-d]m)_(?:nbart?|oa|ard)(?:_provisional)?_\d-\d-\d_"
        rf"(?P<tile>\d{{6}}|{_MGRS})_{_DASHED_DAY}",
    ),
    {"ls[89]": _OLI, "ls[57]": _TM, "s2": _MSI},
    {"": _REFLECTANCE},
    -999,
    # The clear classes are land and water. The others are cloud, shadow and snow.
    {
        "(?:oa_)?fmask": Codes(clear=(1, 5), fill=0),
        "s2cloudless[-_]mask": Codes(clear=(1,), fill=0),
    },
    "azimuth|azimuthal|zenith|contiguity|terrain|incident|exiting|slope|view|delta|prob|thumbnail",
)
PRODUCTS = (SENTINEL_2, DEA, HLS, LANDSAT, MODIS_VEGETATION, MODIS_TEMPERATURE, PLANET)

MASKS = {
    "oa_fmask": DEA.masks["(?:oa_)?fmask"],
    **{name: codes for one in PRODUCTS if one is not DEA for name, codes in one.masks.items()},
    "Fmask": HLS.masks["Fmask"]._replace(rival_classes=(1, 3, 5)),
}
"""The masks that are known by their own names, whatever the rest of a file's name is."""
OTHER_MASKS = (
    "c?f?mask|msk|clouds?|cloud_?mask|cmask|cld|clm|b?qa|qa[126]0|qc|qai|quality|udm|flags?|rely"
    "|reliability"
)
"""The words that suggest a mask of some other product."""
