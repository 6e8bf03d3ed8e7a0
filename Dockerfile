# The same image as scripts/image assembles: one static binary, and CA certificates.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cp "$(scripts/static-binary)" /tidecache

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /tidecache /tidecache
USER 65532:65532
ENTRYPOINT ["/tidecache"]
