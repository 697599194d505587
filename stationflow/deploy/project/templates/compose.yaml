# Start it, or apply a change: docker compose up --detach --build --force-recreate
# More consumers:              docker compose up --detach --scale consume=3
#
# Keep your own changes in compose.override.yaml, so that `stationflow init` can go on renewing
# this file. WEB_PORT, GRAFANA_PORT, INFLUX_PORT and KAFKA_PORT, set in .env, move the ports.

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-stationflow: &stationflow
  <<: *service
  build: compose/image
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  stop_grace_period: 45s
  healthcheck: &stationflow-healthcheck
    test:
      - CMD
      - python
      - -c
      - from urllib.request import urlopen; urlopen("http://127.0.0.1:9464/readyz")
    interval: 10s
    timeout: 5s
    start_period: 30s

x-stationflow-environment: &stationflow-environment
  STATIONFLOW_CONFIG: /etc/stationflow/stationflow.toml
  STATIONFLOW_HOME: /var/lib/stationflow
  STATIONFLOW_KAFKA_SERVERS: kafka:19092
  # Not published: only this project's network reaches it.
  STATIONFLOW_METRICS_LISTEN: 0.0.0.0:9464

services:
  watch:
    <<: *stationflow
    command: %watch_command%sources_env
    environment:
      <<: *stationflow-environment
      # A container's host name changes, and health would wait for the watcher of the former one.
      STATIONFLOW_WATCH_NAME: %watch_name
    volumes:
      - ledger:/var/lib/stationflow
      - ./compose/settings.toml:/etc/stationflow/stationflow.toml:ro
      %inputs
    depends_on:
      kafka: {condition: service_healthy}

  consume:
    <<: *stationflow
    command: [consume]
    env_file: [compose/secrets/notify.env]
    environment: &influx-environment
      <<: *stationflow-environment
      STATIONFLOW_INFLUX_URL: %influx_url
      STATIONFLOW_INFLUX_ORG: stationflow
      STATIONFLOW_INFLUX_TOKEN_FILE: /run/secrets/influx_token
    secrets: [influx_token]
    volumes:
      - ./compose/settings.toml:/etc/stationflow/stationflow.toml:ro
    depends_on:
      kafka: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  web:
    <<: *stationflow
    command: [web]
    environment:
      <<: *influx-environment
      # It warns of this address, but the port is published on the host's loopback only.
      STATIONFLOW_WEB_LISTEN: 0.0.0.0:8710
      STATIONFLOW_WEB_HOSTS: %web_hosts
    secrets: [influx_token]
    ports: ["127.0.0.1:${WEB_PORT:-8710}:8710"]
    volumes:
      - ledger:/var/lib/stationflow:ro
      - ./compose/settings.toml:/etc/stationflow/stationflow.toml:ro
    depends_on:
      influxdb: {condition: service_healthy}
    healthcheck:
      <<: *stationflow-healthcheck
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:8710/readyz")

  kafka:
    <<: *service
    image: apache/kafka:4.4.0
    cap_drop: [ALL]
    stop_grace_period: 45s
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://127.0.0.1:29093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:${KAFKA_PORT:-9092}
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:29093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # There is no replica, so only the disk can keep what was acknowledged through a power cut.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: "1"
      # How long the consumers or InfluxDB may be down.
      KAFKA_LOG_RETENTION_HOURS: "168"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:${KAFKA_PORT:-9092}:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      # The broker opens its port only once it can serve requests.
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 5s
      timeout: 5s
      start_period: 2m

  influxdb:
    <<: *service
    image: influxdb:2.9.1
    stop_grace_period: 45s
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /run/secrets/influx_password
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /run/secrets/influx_token
      DOCKER_INFLUXDB_INIT_ORG: stationflow
      # Set-up demands a bucket, but cannot give it long shards: the consumer makes the real one.
      DOCKER_INFLUXDB_INIT_BUCKET: unused
      INFLUXD_REPORTING_DISABLED: "true"
      INFLUXD_PPROF_DISABLED: "true"
    secrets: [influx_password, influx_token]
    ports: ["127.0.0.1:${INFLUX_PORT:-8086}:8086"]
    volumes: ["influxdb:/var/lib/influxdb2", "influxdb-config:/etc/influxdb2"]
    healthcheck:
      # Set-up runs on another port, so an answer on this one means that it is done.
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8086/ping"]
      interval: 5s
      timeout: 5s
      start_period: 2m

  grafana:
    <<: *service
    image: grafana/grafana:13.3.1
    cap_drop: [ALL]
    env_file: [compose/secrets/grafana.env]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_SERVER_ROOT_URL: http://127.0.0.1:${GRAFANA_PORT:-3000}/
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: %home_dashboard
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"
    secrets: [grafana_password]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./compose/grafana/dashboards:/etc/grafana/stationflow/dashboards:ro
      - ./compose/grafana/provisioning/alerting:/etc/grafana/provisioning/alerting:ro
      - ./compose/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./compose/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
    depends_on:
      influxdb: {condition: service_healthy}
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 5s
      start_period: 2m

volumes:
  grafana:
  influxdb:
  influxdb-config:
  kafka:
  ledger:

# Each container has a user of its own, so anyone may read these files. Their folder keeps the
# host's other users out.
secrets:
  grafana_password: {file: compose/secrets/grafana_password}
  influx_password: {file: compose/secrets/influx_password}
  influx_token: {file: compose/secrets/influx_token}
