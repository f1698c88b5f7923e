# `docker compose up` starts the service on http://127.0.0.1:8000. See docs/deployment.md.

# The api service builds the one image. Nothing may pull a stranger's image of the same name.
x-image: &image
  image: cachefolio:local
  pull_policy: never
  init: true

x-predictor: &predictor
  <<: *image
  environment:
    CACHEFOLIO_PORT: "9000"
    CACHEFOLIO_PREDICTOR_TOKEN: ${CACHEFOLIO_PREDICTOR_TOKEN:-}
  restart: unless-stopped

x-healthy: &healthy
  condition: service_healthy

services:
  api:
    <<: *image
    pull_policy: build
    build:
      context: .
      args:
        BASE_IMAGE: ${CACHEFOLIO_BASE_IMAGE:-python:3.11-slim}
    command: [serve]
    environment:
      CACHEFOLIO_REDIS_URL: redis://redis:6379/0
      # The second servers are named only if COMPOSE_PROFILES is set, as it is to start them.
      CACHEFOLIO_PREDICTOR: >-
        lru=http://lru-1:9000${COMPOSE_PROFILES:+,http://lru-2:9000}
        lirs=http://lirs-1:9000${COMPOSE_PROFILES:+,http://lirs-2:9000}
        lhd=http://lhd-1:9000${COMPOSE_PROFILES:+,http://lhd-2:9000}
        s3fifo=http://s3fifo-1:9000${COMPOSE_PROFILES:+,http://s3fifo-2:9000}
        wtinylfu=http://wtinylfu-1:9000${COMPOSE_PROFILES:+,http://wtinylfu-2:9000}
        prompts=http://prompts-1:9000${COMPOSE_PROFILES:+,http://prompts-2:9000}
        clock2q=http://clock2q-1:9000${COMPOSE_PROFILES:+,http://clock2q-2:9000}
      CACHEFOLIO_ON_REQUEST: s3fifo,wtinylfu,prompts,clock2q
      CACHEFOLIO_WORKERS: ${CACHEFOLIO_WORKERS:-1}
      CACHEFOLIO_TOKEN: ${CACHEFOLIO_TOKEN:-}
      CACHEFOLIO_ADMIN_TOKEN: ${CACHEFOLIO_ADMIN_TOKEN:-}
      CACHEFOLIO_PREDICTOR_TOKEN: ${CACHEFOLIO_PREDICTOR_TOKEN:-}
    ports:
      - "${CACHEFOLIO_PUBLISH:-127.0.0.1:8000}:8000"
    depends_on:
      redis: *healthy
      lru-1: *healthy
      lirs-1: *healthy
      lhd-1: *healthy
      s3fifo-1: *healthy
      wtinylfu-1: *healthy
      prompts-1: *healthy
      clock2q-1: *healthy
    restart: unless-stopped

  # It has no password and publishes no port: it is for the containers of this file.
  redis:
    image: valkey/valkey:9
    command: >-
      valkey-server --appendonly yes --appendfsync always --save ""
      --maxmemory-policy noeviction --protected-mode no
    volumes:
      - redis-data:/data
    healthcheck:
      test: [CMD-SHELL, valkey-cli ping | grep -q PONG]
      interval: 2s
      start_period: 5m
    restart: unless-stopped

  lru-1: {<<: *predictor, command: [predictor, lru]}
  lirs-1: {<<: *predictor, command: [predictor, lirs]}
  lhd-1: {<<: *predictor, command: [predictor, lhd]}
  s3fifo-1: {<<: *predictor, command: [predictor, s3fifo]}
  wtinylfu-1: {<<: *predictor, command: [predictor, wtinylfu]}
  prompts-1: {<<: *predictor, command: [predictor, prompts]}
  clock2q-1: {<<: *predictor, command: [predictor, clock2q]}

  # COMPOSE_PROFILES=redundant docker compose up
  # Each cache uses one server of each predictor, and moves to the other if that one dies.
  lru-2: {<<: *predictor, command: [predictor, lru], profiles: [redundant]}
  lirs-2: {<<: *predictor, command: [predictor, lirs], profiles: [redundant]}
  lhd-2: {<<: *predictor, command: [predictor, lhd], profiles: [redundant]}
  s3fifo-2: {<<: *predictor, command: [predictor, s3fifo], profiles: [redundant]}
  wtinylfu-2: {<<: *predictor, command: [predictor, wtinylfu], profiles: [redundant]}
  prompts-2: {<<: *predictor, command: [predictor, prompts], profiles: [redundant]}
  clock2q-2: {<<: *predictor, command: [predictor, clock2q], profiles: [redundant]}

  # docker compose run --rm loadtest
  loadtest:
    <<: *image
    profiles: [loadtest]
    command: [loadtest]
    environment:
      CACHEFOLIO_URL: http://api:8000
      CACHEFOLIO_ALLOW_REMOTE: "true"
      CACHEFOLIO_SECONDS: ${CACHEFOLIO_SECONDS:-30}
      CACHEFOLIO_LIMIT: ${CACHEFOLIO_LIMIT:-1000000}
      CACHEFOLIO_CONCURRENCY: ${CACHEFOLIO_CONCURRENCY:-64}
      CACHEFOLIO_TOKEN: ${CACHEFOLIO_TOKEN:-}
      CACHEFOLIO_ADMIN_TOKEN: ${CACHEFOLIO_ADMIN_TOKEN:-}
    depends_on:
      api: *healthy
    healthcheck:
      disable: true

volumes:
  redis-data:
