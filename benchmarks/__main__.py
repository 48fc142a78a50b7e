"""Run every benchmark, or those named, and print its figures."""

import os
import platform
import sys

from benchmarks import (
    accuracy,
    change,
    clouds,
    error_bars,
    first_sight,
    fit_errors,
    gap_filling,
    ground,
    imagery,
    other_sensors,
    products,
    scenes,
    series,
    speed,
    stacks,
    tiles,
    wide,
)
from benchmarks.fields import MissingDataError
from benchmarks.timing import PeerError

BENCHMARKS = {
    function.__name__: function
    for function in [
        imagery.mosaic, imagery.resampled, imagery.hard_fits,
        imagery.resampled_cubes,
        fit_errors.area_errors, fit_errors.own_optima, fit_errors.tile_coverage,
        fit_errors.coasts, fit_errors.shared_clouds,
        tiles.tiled_fits, tiles.varied_texture, tiles.small_slices,
        stacks.eight_cubes, stacks.published_masks, stacks.whole_dates, stacks.striped_bands,
        wide.wide_clouds, wide.night_lights, wide.growth, wide.dated_files,
        clouds.real_rims, clouds.other_rims, clouds.as_delivered, clouds.screen_costs,
        stacks.joint_speed,
        first_sight.small_stacks, first_sight.many_bands, first_sight.first_calls,
        ground.hidden_dates, ground.veils, ground.false_dips, ground.harvests, ground.last_pass,
        ground.scraps, ground.growing_stack, ground.simulated_coverage, ground.series_costs,
        products.composites, products.hazy_composites, products.wide_composites,
        other_sensors.downscaling, other_sensors.downscaling_cost,
        other_sensors.coarse_sensors, other_sensors.wide_sensors, other_sensors.real_sensors,
        other_sensors.known_noise,
        change.small_changes, change.lasting_changes, change.new_pass, change.change_costs,
        change.false_trends,
        products.regular_dates, products.covariates,
        error_bars.skewed_scenes, error_bars.hard_coverage, error_bars.validation,
        error_bars.extra_costs,
        speed.plane_fit, speed.torus_fit, speed.tile_fit, speed.kriging, speed.aggregation,
        speed.spectra, speed.simulation, speed.regions, speed.start_up, scenes.scaling,
        gap_filling.twelve_cases, gap_filling.heaton, gap_filling.block_means, accuracy.efficiency,
        accuracy.inverse_correlations, accuracy.diagnostics, accuracy.outliers, series.varma,
        scenes.wide_gaps, scenes.graph_size,
        scenes.parcels, scenes.whole_scene, scenes.cloudy_scene,
    ]
}  # fmt: skip


def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in names or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__.splitlines()[0]}")
        try:
            for line in BENCHMARKS[name]():
                print(f"  {line}", flush=True)
        except MissingDataError as error:
            print(f"  skipped: {error}")
        except PeerError as error:
            failed.append(name)
            print(f"  failed: {error}")
    if failed:
        sys.exit(f"A peer failed in: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
