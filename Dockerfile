# Caddy with this module. Mount a Caddyfile at /etc/caddy/Caddyfile, and pass the
# backend key at run time. examples/compose shows both.
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN go tool xcaddy build v2.11.9 --output /caddy --with github.com/caddy-contember/caddy-contember@v0.0.0=.

FROM caddy:2
COPY --from=build /caddy /usr/bin/caddy
