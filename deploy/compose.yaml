# Untried. DATA=/srv/video docker compose run --rm client denoise in.mp4 out.mkv --scheduler tcp://scheduler:8786
# No port is published: the three talk on a network of their own.
x-common: &common
  image: clearstack
  build: {context: .., dockerfile: deploy/Dockerfile}
  user: "${OWNER:-1000:1000}"  # of the data
  init: true
  read_only: true
  tmpfs: [/tmp]
  volumes: ["${DATA:?name the folder of the data}:/data"]
  stop_grace_period: 2m
services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786)).close()"]
      interval: 10s
      start_period: 1m
  # The workers decode, restore and encode. For more speed add replicas: a process should have at most 4 threads.
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "4", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: {scheduler: {condition: service_healthy}}
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits: {memory: 6g}
  client:
    <<: *common
    entrypoint: [clearstack]
    depends_on:
      scheduler: {condition: service_healthy}
      worker: {condition: service_started}
    profiles: [client]
