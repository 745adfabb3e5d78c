# thor-stream beside a one-node Apache Kafka: docker compose -f ops/compose.yml up --build
# Then, from the host: thor-stream publish TARBALL... --bootstrap-servers 127.0.0.1:9092
name: thor-stream

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data

  thor-stream:
    build:
      context: ..
      dockerfile: ops/Dockerfile
    restart: unless-stopped
    init: true
    stop_grace_period: 2m
    depends_on:
      - kafka
    command: [serve, --store, survey.sqlite, --config, /etc/thor-stream/settings.toml, --report, report]
    ports:
      - "127.0.0.1:9464:9464"
    volumes:
      - store:/data
      - ./compose-settings.toml:/etc/thor-stream/settings.toml:ro

volumes:
  kafka:
  store:
