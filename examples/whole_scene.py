"""From a chunked GeoTIFF to parameter maps and a filled GeoTIFF and Zarr store, on a cluster.

Usage: python examples/whole_scene.py [GEOTIFF]
It needs the packages distributed and zarr. With no file it first writes a small cloudy one.
"""

import sys

import rioxarray
import xarray as xr
from distributed import Client, LocalCluster, Lock
from sample_data import clouds, elevation, output

import xrlattice as xl


def sample_scene():
    raster = elevation()
    raster.where(~clouds(raster, 0.2)).rio.to_raster(output("scene.tif"), tiled=True)
    return output("scene.tif")


def main(path):
    scene = rioxarray.open_rasterio(path, chunks=1024).isel(band=0, drop=True)

    # The maps are small. Computed once, they serve every later step.
    maps = scene.lattice.fit(tiles=256).compute()
    print(maps)
    maps.params.rio.to_raster(output("parameters.tif"))
    maps.to_dataset().to_zarr(output("fit.zarr"), mode="w")

    saved = xl.Fit.from_dataset(xr.open_zarr(output("fit.zarr")).compute())
    scene.lattice.krige(saved).to_zarr(output("filled.zarr"), mode="w")

    # Read back from the store, so that the fill is not computed twice.
    filled = xr.open_zarr(output("filled.zarr"), decode_coords="all").prediction
    filled.rio.to_raster(output("filled_scene.tif"), tiled=True, lock=Lock("filled_scene.tif"))
    print("Wrote parameters.tif, fit.zarr, filled.zarr and filled_scene.tif to output/.")


if __name__ == "__main__":
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        main(sys.argv[1] if len(sys.argv) > 1 else sample_scene())
