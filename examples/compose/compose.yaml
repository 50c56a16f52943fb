# The edge in front of a Contember engine and PostgreSQL. The commands that set it up are
# under "Docker Compose" in docs/deployment.md.
services:
  edge:
    build: ../..
    restart: unless-stopped
    # IPv4 only: on a network without IPv6, Docker would give all IPv6 visitors its gateway's address.
    # "Docker Compose" in docs/deployment.md has the lines that add IPv6.
    ports: ['0.0.0.0:80:80', '0.0.0.0:443:443', '0.0.0.0:443:443/udp']
    environment:
      API_HOST: ${API_HOST:?set it in .env}
      CONTEMBER_LOGIN_TOKEN: ${CONTEMBER_LOGIN_TOKEN:?set it in .env}
    secrets: [contember_key, session_secret]
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - caddy-data:/data # certificates
    healthcheck:
      test: wget -q -O /dev/null http://127.0.0.1:8080/health
      interval: 10s
    depends_on:
      contember-engine:
        condition: service_healthy

  # "caddy contember", for docker compose run. It has no secrets, so that it can make the first key.
  cli:
    build: ../..
    profiles: [cli]
    entrypoint: [caddy, contember]
    environment:
      CONTEMBER_ADMIN_TOKEN: ${CONTEMBER_ROOT_TOKEN:?set it in .env}
    working_dir: /project
    volumes:
      - .:/project
    depends_on:
      contember-engine:
        condition: service_healthy

  # No port is published: whoever reaches the engine directly goes around the edge.
  contember-engine:
    image: contember/engine:${CONTEMBER_VERSION:?set it in .env, to 2.2 or later}
    restart: unless-stopped
    env_file: .env # for any <SLUG>_DB_NAME, and your TENANT_MAILER_* and DEFAULT_S3_* settings
    environment:
      CONTEMBER_ROOT_EMAIL: ${CONTEMBER_ROOT_EMAIL:?set it in .env}
      CONTEMBER_ROOT_PASSWORD: ${CONTEMBER_ROOT_PASSWORD:?set it in .env}
      CONTEMBER_ROOT_TOKEN: ${CONTEMBER_ROOT_TOKEN:?set it in .env}
      CONTEMBER_LOGIN_TOKEN: ${CONTEMBER_LOGIN_TOKEN:?set it in .env}
      CONTEMBER_ENCRYPTION_KEY: ${CONTEMBER_ENCRYPTION_KEY:?set it in .env}
      DEFAULT_DB_HOST: postgres
      DEFAULT_DB_PORT: '5432'
      DEFAULT_DB_USER: contember
      DEFAULT_DB_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      # Each project gets a database that is named by its slug. Do not set DEFAULT_DB_NAME:
      # it puts all projects into one, where each can read the others' rows.
      TENANT_DB_NAME: ${TENANT_DB_NAME:?do not just set it, or your projects will look empty. Follow "Upgrade the Compose example" in docs/upgrading.md}
      # The same for a project whose slug is contember, since that database is taken.
      CONTEMBER_DB_NAME: ${CONTEMBER_DB_NAME:-contember_project}
    healthcheck:
      test: curl --fail --silent http://127.0.0.1:4000/health
      interval: 5s
      retries: 20
    depends_on:
      postgres:
        condition: service_healthy

  postgres:
    image: postgres:16-alpine
    restart: unless-stopped
    environment:
      POSTGRES_DB: contember
      POSTGRES_USER: contember
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres-data:/var/lib/postgresql/data
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username contember
      interval: 5s
      retries: 20

secrets:
  contember_key:
    file: ./contember.key
  session_secret:
    file: ./session.secret

volumes:
  caddy-data:
  postgres-data:
