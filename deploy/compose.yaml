# Untried. DATA=/srv/video docker compose run client denoise in.mp4 out.mkv --scheduler tcp://scheduler:8786
# No port is published: the three talk on a network of their own.
x-common: &common
  image: clearstack
  build: {context: .., dockerfile: deploy/Dockerfile}
  volumes: ["${DATA:?name the folder of the data}:/data"]
services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "4", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    deploy: {replicas: 2}
  client:
    <<: *common
    entrypoint: [clearstack]
    depends_on: [scheduler, worker]
    profiles: [client]
