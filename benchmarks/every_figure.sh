#!/usr/bin/env bash
# Every benchmark behind the manual's figures, one at a time. It needs the extra `benchmarks`.
set -euo pipefail
cd "$(dirname "$0")/.."
run() { "${VENV:-.venv}/bin/python" -m "benchmarks.$1" "${@:2}"; }

# docs/benchmarks.md
run cases heaton-satellite viirs-swath amsr2-swath
run cases heaton-satellite --systems stationary no-interweaving coarse-only
run kernel
NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES="" run kernel 64
run division heaton-satellite viirs-tile maharashtra
run cases heaton-simulated --systems default
run cases viirs-tile --systems default one-worker
run cases viirs-tile --systems default --workers 2
run cube benchmarks/out/viirs-tile-default.zarr
run cases maharashtra alboran modis-month viirs-pair appeears
run cases maharashtra --systems seed-1 seed-2
run cases maharashtra alboran --systems default --effort quick
run cases sim-terra-aqua sim-day-night sim-bias-field sim-microwave --systems default
run cases sim-cold-spell sim-ice sim-bad-granule sim-rounded --systems default
run cases hatteras hatteras-passes bc-chlorophyll bc-chlorophyll-pair --systems default
run iterations
run ingest
run scaling
run globe
run globe --observations 10000000 --sweeps 60
run globe --observations 100000000 --sweeps 60
run globe --resolution 0.5 --observations 300000
run globe --resolution 0.5 --observations 300000 --days 3
run panels hatteras --size 128 --draws 96 --cloudy-panel
run panels viirs-tile --size 300 --draws 96 --cloudy-panel
run globe --panel-size 256
run panels --products benchmarks/out/simulated-globe-900000-0.18{,-panels-256}.zarr
run any_size globe
run any_size replay benchmarks/out/any-size-globe-0.05.zarr
run any_size globe --resolution 0.158 --workers 2
run any_size globe --resolution 0.158 --workers 1
run any_size tiles
run nights
run backfill --skip-one-worker
run backfill --stretch month --days 122
run area_means
run area_means --finer 1 --fields 6
run series
run cases heaton-satellite heaton-simulated viirs-swath amsr2-swath viirs-tile --against 439ffc0
run cases maharashtra alboran madrid hatteras modis-month viirs-pair --against 439ffc0
run cases alaska-ndvi bc-chlorophyll --against 439ffc0
run globe --against 439ffc0

# docs/engines.md and the engines' own pages
run cases heaton-satellite viirs-swath amsr2-swath --systems spacetime
run plot
run cases maharashtra alboran --systems mra local shrinkage
run cases heaton-satellite viirs-swath amsr2-swath --systems mra local shrinkage
run scaling 1670000 --engine mra --cap 4000
run mra_coverage
run local_ar1
run shrinkage_studies
run diurnal

# docs/quality.md, errors.md, stations.md and transforms.md
run cloud_leaks heaton-simulated --leaks scattered --errors robust
run cloud_leaks heaton-simulated --leaks scattered --errors gaussian --effort quick
run cloud_leaks heaton-simulated --leaks clumped --errors robust --effort quick
run cloud_leaks heaton-satellite maharashtra alboran --errors robust
run cloud_leaks modis-terra --effort quick
run shared_errors components
run shared_errors stations
run transforms

# docs/backfill.md
run disk
