name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  build:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - name: Test the code that differs between processors
        run: cargo test --locked -p tidecache-erasure -p tidecache-store
      - name: Build the binary and the image
        run: |
          mkdir dist
          cp "$(scripts/static-binary)" "dist/tidecache-linux-$ARCH"
          test "$("dist/tidecache-linux-$ARCH" --version)" = "tidecache ${GITHUB_REF_NAME#v}"
          scripts/image "tidecache:$ARCH" "dist/image-$ARCH.tar" "dist/tidecache-linux-$ARCH"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.arch }}
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      # The repository's variable REGISTRY names the host that takes its token.
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Push one image for both processors, and release the binaries and the chart
        run: |
          version=${GITHUB_REF_NAME#v}
          image=${REGISTRY:?set the variable REGISTRY}/${GITHUB_REPOSITORY,,}
          docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          for arch in amd64 arm64; do
            docker load --input "dist/image-$arch.tar"
            docker tag "tidecache:$arch" "$image:$version-$arch"
            docker push "$image:$version-$arch"
          done
          docker buildx imagetools create --tag "$image:$version" "$image:$version"-{amd64,arm64}
          sed -i "s|^  repository: .*|  repository: $image|" charts/tidecache/values.yaml
          helm package charts/tidecache --version "$version" --app-version "$version" --destination dist
          cp crds/cachecluster.yaml dist
          cd dist
          rm image-*.tar
          sums=$(sha256sum -- *)
          echo "$sums" >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --generate-notes -- *
