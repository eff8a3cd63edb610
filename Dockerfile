FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
ENV XDG_CACHE_HOME=/cache
WORKDIR /source
COPY . .
# RocksDB and the crates stay in BuildKit's cache, so a later build compiles only what has changed.
RUN --mount=type=cache,target=/cache \
    --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    make build && cp target/release/sidelight /sidelight

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && groupadd --system --gid 999 sidelight && useradd --system --uid 999 --gid 999 sidelight \
    && install -d -o 999 -g 999 /data
COPY --from=build /sidelight /usr/bin/sidelight
# A number, so that Kubernetes can tell that it is not root.
USER 999:999
ENV SIDELIGHT_DATA_DIR=/data SIDELIGHT_LISTEN=0.0.0.0:3000
VOLUME /data
EXPOSE 3000
# A first sync can take a day, and failures during the start period do not count.
HEALTHCHECK --interval=1m --start-period=24h CMD ["sidelight", "status", "--check"]
ENTRYPOINT ["sidelight"]
CMD ["run"]
