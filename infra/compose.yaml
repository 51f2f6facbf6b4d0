# Prefect on PostgreSQL, a Dask cluster, and one recipe served nightly:
#
#   export POSTGRES_PASSWORD=... EARTHDATA_TOKEN=... RECIPE=viirs-modis-sst-gulf-stream
#   docker compose -f infra/compose.yaml up -d --build --scale dask-worker=4
#
# Start a worker for each core, since Dask gives each one core's share of the memory.
# Recipes in $RECIPES are at /recipes. Only Prefect's pages are published, and only on 127.0.0.1.
name: spatial-core

x-image: &image
  image: spatial-core
  pull_policy: never
  init: true
  restart: unless-stopped

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose one of letters and digits}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, prefect]
      interval: 5s
      retries: 20

  prefect:
    <<: *image
    build: {context: .., dockerfile: infra/Dockerfile}
    command: prefect server start --host 0.0.0.0
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports: ["127.0.0.1:4200:4200"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health').raise_for_status()"]
      interval: 10s
      retries: 30

  dask-scheduler:
    <<: *image
    command: dask scheduler --no-dashboard

  dask-worker:
    <<: *image
    command: dask worker tcp://dask-scheduler:8786 --nthreads 1 --no-dashboard --local-directory /tmp
    volumes: [archive:/data]
    depends_on: [dask-scheduler]

  nightly:
    <<: *image
    command:
      - spatial-core
      - serve
      - ${RECIPE:?name a shipped recipe or a file in /recipes}
      - --root=/data
      - --scheduler=tcp://dask-scheduler:8786
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      EARTHDATA_TOKEN:
      EARTHDATA_USERNAME:
      EARTHDATA_PASSWORD:
    volumes:
      - archive:/data
      - ${RECIPES:-../catalog/products}:/recipes:ro
    depends_on:
      prefect: {condition: service_healthy}
      dask-worker: {condition: service_started}

volumes:
  archive:
  postgres:
