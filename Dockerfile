FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /source
COPY . .
RUN cargo build --locked --release

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --system --user-group sidelight && install -d -o sidelight -g sidelight /data
COPY --from=build /source/target/release/sidelight /usr/bin/sidelight
USER sidelight
ENV SIDELIGHT_DATA_DIR=/data SIDELIGHT_LISTEN=0.0.0.0:3000
VOLUME /data
EXPOSE 3000
ENTRYPOINT ["sidelight"]
CMD ["run"]
