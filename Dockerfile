FROM rust:1.95-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates libcap2-bin libmnl-dev libnftnl-dev pkg-config
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p egress-sidecar && scripts/image-root target/release/egress-sidecar /rootfs

FROM scratch
COPY --from=build /rootfs /
USER 15353:15353
EXPOSE 18080
HEALTHCHECK --interval=2s --timeout=3s --retries=5 CMD ["/egress-sidecar", "health"]
ENTRYPOINT ["/egress-sidecar"]
