name: csistore

services:
  csistore:
    build: ..
    image: csistore
    init: true
    restart: unless-stopped
    stop_grace_period: 45s
    environment:
      CSISTORE_API_KEY: ${CSISTORE_API_KEY:-}  # without one, the log shows a new key once
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - data:/data

volumes:
  data:
