# Two API replicas, a job worker, Dask, PostgreSQL and S3. See docs/deployment.md.
name: csistore-cluster

x-s3: &s3
  AWS_ENDPOINT_URL: http://s3:7070
  AWS_ALLOW_HTTP: "true"
  AWS_REGION: us-east-1
  AWS_ACCESS_KEY_ID: csistore
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?Set S3_SECRET}

x-stores: &stores
  <<: *s3
  CSISTORE_DATABASE_URL: postgresql://csistore@postgres/csistore
  PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}  # in the URL it would need escaping
  CSISTORE_STORE_URL: s3://csistore

x-csistore: &csistore
  build:
    context: ..
    args:
      LOCK: cluster
  init: true
  restart: unless-stopped
  stop_grace_period: 45s
  depends_on:
    postgres:
      condition: service_healthy
    s3:
      condition: service_started

services:
  api:
    <<: *csistore
    command: [serve, --host, 0.0.0.0, --workers, "0"]
    environment:
      <<: *stores
      CSISTORE_API_KEY: ${CSISTORE_API_KEY:?Set CSISTORE_API_KEY}
    deploy:
      replicas: 2
    ports:
      - 127.0.0.1:8000-8001:8000
    networks: [public, stores]

  worker:
    <<: *csistore
    command: [worker]
    environment:
      <<: *stores
      CSISTORE_DASK_SCHEDULER: tcp://dask-scheduler:8786
    healthcheck:
      disable: true
    networks: [stores, dask]

  dask-scheduler:
    <<: *csistore
    entrypoint: [dask]
    command: [scheduler, --no-dashboard]
    healthcheck:
      disable: true
    networks: [dask]

  dask-worker:
    <<: *csistore
    entrypoint: [dask]
    command: [worker, "tcp://dask-scheduler:8786", --nthreads, "1", --no-dashboard]
    environment: *s3
    deploy:
      replicas: 2
    healthcheck:
      disable: true
    networks: [dask]

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: csistore
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, csistore]
      interval: 3s
    volumes:
      - catalogue:/var/lib/postgresql/data
    networks: [stores]

  # The gateway serves each folder of /buckets as a bucket, so the volume is the bucket.
  s3:
    image: versity/versitygw
    restart: unless-stopped
    command: [posix, /buckets]
    environment:
      ROOT_ACCESS_KEY: csistore
      ROOT_SECRET_KEY: ${S3_SECRET:?Set S3_SECRET}
    volumes:
      - bucket:/buckets/csistore
    networks: [stores, dask]

# Whoever reaches Dask can run code on it, so the API is not on its network and no port leaves it.
networks:
  public:
  stores:
    internal: true
  dask:
    internal: true

volumes:
  catalogue:
  bucket:
