# One recipe, nightly, on a process work pool whose workers have spatial-core installed:
#
#   export SPATIAL_CORE_RECIPE=/srv/sst.yaml SPATIAL_CORE_ROOT=/srv/archive
#   prefect worker start --pool spatial-core --type process &
#   prefect deploy --all --prefect-file infra/prefect.yaml
name: spatial-core

# The flow is imported from the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: nightly
    entrypoint: spatial_core.flows.daily.nightly_products
    parameters:
      recipe: "{{ $SPATIAL_CORE_RECIPE }}"
      root: "{{ $SPATIAL_CORE_ROOT }}"
      # scheduler: tcp://dask-scheduler:8786
    # This takes the place of the recipe's `cron` and `timezone`; its other schedule keys hold.
    schedules:
      - cron: "0 6 * * *"
        timezone: UTC
    concurrency_limit: 1
    work_pool:
      name: spatial-core
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
